/** An answer over fewer builds than this is cheap, and always fresh. */
const LARGE = 20_000;
/** Keeps the share of time that goes into one question below a tenth. */
const MILLISECONDS_A_BUILD = 0.05;
const MAX_ANSWERS = 100;

/** Counting builds takes time in their number, and open pages ask again and again. So large answers are reused. */
export class LargeAnswerCache<Answer extends { readonly total: number }> {
  private readonly answers = new Map<string, { readonly answer: Answer; readonly until: number }>();

  async get(question: unknown, compute: () => Promise<Answer>): Promise<Answer> {
    const key = JSON.stringify(question);
    const known = this.answers.get(key);
    if (known && performance.now() < known.until) return known.answer;

    const answer = await compute();
    if (answer.total < LARGE) return answer;
    if (this.answers.size >= MAX_ANSWERS) this.answers.clear();
    this.answers.set(key, { answer, until: performance.now() + answer.total * MILLISECONDS_A_BUILD });
    return answer;
  }
}
