/** How a build or one of its operations ended, from best to worst. */
export const STATUSES = ["success", "warning", "error", "abort", "abnormal"] as const;
export type Status = (typeof STATUSES)[number];

/** An agent may also report that a rebuild was needless (`skip`) or that it gave the task back (`interrupt`). */
export const RESULT_STATUSES = [...STATUSES, "skip", "interrupt"] as const;
export type ResultStatus = (typeof RESULT_STATUSES)[number];

export const isAtLeast = (status: Status, floor: Status): boolean =>
  STATUSES.indexOf(status) >= STATUSES.indexOf(floor);

export const worstOf = (statuses: readonly Status[]): Status | undefined =>
  STATUSES.findLast((status) => statuses.includes(status));
