/** Copies a text that is to be kept. A substring would keep the whole text that it was cut from in memory. */
export const detached = (text: string): string => Buffer.from(text).toString();
