// Adds a running build's output to its page as it comes.

const INTERVAL_MS = 1000;
const LONGEST_INTERVAL_MS = 30_000;
/** A longer page would slow the browser down. */
const KEPT_CHARACTERS = 1_000_000;

function block(text, className = "") {
  return Object.assign(document.createElement("span"), { textContent: text, className });
}

const gap = () => block("Some output is left out here.", "gap");

function dropOldest(log) {
  let excess = log.textContent.length - KEPT_CHARACTERS;
  if (excess <= 0) return;
  for (; excess > 0; log.firstChild.remove()) excess -= log.firstChild.textContent.length;
  log.prepend(gap());
}

function show(log, { operation, step, pieces }) {
  const wasAtEnd = innerHeight + scrollY >= document.documentElement.scrollHeight - 40;
  for (const { position, text } of pieces) {
    if (position !== Number(log.dataset.after) + 1) log.append(gap());
    if (text) log.append(block(text));
    log.dataset.after = position;
  }
  dropOldest(log);
  const [status, doing] = [document.getElementById("step"), [operation, step].filter(Boolean).join(" · ")];
  if (doing && doing !== status.textContent) status.textContent = doing;
  if (wasAtEnd) scrollTo(scrollX, document.documentElement.scrollHeight);
}

/** Resolves to the server's answer, or to `undefined` if the build has ended or started over. */
async function ask(log) {
  const reply = await fetch(`${location.origin}${log.dataset.source}?after=${log.dataset.after}`);
  if (reply.status === 404) return undefined;
  if (!reply.ok) throw new Error(`the server answered ${reply.status}`);
  const output = await reply.json();
  return output.started === log.dataset.started ? output : undefined;
}

export async function follow(log) {
  for (let delay = INTERVAL_MS; ; ) {
    await new Promise((resolve) => setTimeout(resolve, delay));
    try {
      const output = document.hidden ? { pieces: [] } : await ask(log);
      // After the build, the server sends a reload on to the finished log.
      if (!output) return location.reload();
      show(log, output);
      delay = output.more ? INTERVAL_MS / 10 : INTERVAL_MS;
    } catch {
      delay = Math.min(2 * delay, LONGEST_INTERVAL_MS);
    }
  }
}
