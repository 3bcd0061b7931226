/** Converts seconds to a delay for `setTimeout`, capped at about 24 days because Node fires a longer timer at once. */
export const timerDelay = (seconds: number): number => Math.min(seconds * 1000, 2 ** 31 - 1);
