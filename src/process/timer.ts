/** Milliseconds for a timer. Node fires one of more than about 24 days at once, so a longer wait is cut to that. */
export const timerDelay = (seconds: number): number => Math.min(seconds * 1000, 2 ** 31 - 1);
