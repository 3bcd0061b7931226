/** A build's time limit. It runs from the start of the first command, so the time that a guest takes to start is free. */
export class Deadline {
  private end: number | undefined;

  constructor(readonly seconds: number) {}

  /** Pass this as a run's `onStart`. Only the first call counts. */
  readonly start = (): void => {
    this.end ??= Date.now() + this.seconds * 1000;
  };

  get millisecondsLeft(): number {
    return this.end === undefined ? this.seconds * 1000 : Math.max(this.end - Date.now(), 0);
  }
}
