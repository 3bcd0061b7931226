/** Formats a time as request manifests have it, `2026-01-31T12:00:00Z`. Pages and commands show times the same way. */
export const isoTime = (time: Date | number): string => new Date(time).toISOString().replace(/\.\d+Z$/, "Z");
