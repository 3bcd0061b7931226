const SIZE_UNITS = ["KiB", "MiB", "GiB", "TiB"];

export function formatSize(bytes: number): string {
  if (bytes < 1024) return counted(bytes, "byte");
  const power = Math.min(Math.floor(Math.log2(bytes) / 10), SIZE_UNITS.length);
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${SIZE_UNITS[power - 1]}`;
}

/** Formats a count with its noun, as in `1 build` or `1,200 builds`. */
export function counted(count: number, noun: string): string {
  return `${String(count).replace(/\B(?=(\d{3})+$)/g, ",")} ${noun}${count === 1 ? "" : "s"}`;
}

/** Formats a duration with its two largest units, as in `45 s`, `2 min 5 s` or `1 h 20 min`. */
export function formatDuration(seconds: number): string {
  const minutes = Math.floor(seconds / 60);
  if (minutes === 0) return `${seconds} s`;
  return minutes < 60 ? `${minutes} min ${seconds % 60} s` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

/** Says how long ago an ISO time was, or gives its date if that is more than a month ago. */
export function age(time: string, now = Date.now()): string {
  const minutes = Math.floor((now - Date.parse(time)) / 60_000);
  if (minutes < 1) return "just now";
  if (minutes < 60) return `${counted(minutes, "minute")} ago`;
  if (minutes < 24 * 60) return `${counted(Math.floor(minutes / 60), "hour")} ago`;
  if (minutes < 31 * 24 * 60) return `${counted(Math.floor(minutes / (24 * 60)), "day")} ago`;
  return time.slice(0, 10);
}

/** Returns `address` only if it is safe to link to. Manifests allow any scheme, even `javascript:`. */
export function webAddress(address: string): string | undefined {
  return /^https?:\/\/\S+$/i.test(address) ? address : undefined;
}
