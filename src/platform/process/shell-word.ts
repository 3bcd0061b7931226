/** Quotes text so that a POSIX shell reads it as one word, unless it is plain enough to need no quotes. */
export const shellWord = (text: string): string =>
  /^[\w./:@+-][\w./:@+=-]*$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
