/** Keeps a summary well within GitHub's limit of 65,535 bytes. */
const MAX_QUOTED_LENGTH = 4000;

export const link = (text: string, url: string): string => `[${text}](<${url}>)`;

/** Quotes text from a user or a log, so that nothing in it becomes a link, a mention or HTML. */
export function quote(text: string, maxLength = MAX_QUOTED_LENGTH): string {
  const shown = text.length > maxLength ? `${text.slice(0, maxLength)}…` : text;
  // The text cannot end an indented block, as it could a fenced one.
  const lines = shown.replace(/\p{Cs}/gu, "").split(/\r\n?|\n/);
  return lines.map((line) => `    ${line}`).join("\n");
}
