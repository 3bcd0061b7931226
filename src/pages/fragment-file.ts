import { readFile } from "node:fs/promises";
import { UserError } from "../platform/errors/user-error.js";
import { type Fragment, parseFragment } from "./fragment.js";

/** Reads an operator's XHTML file. As in XML, it is UTF-8 unless a byte order mark or declaration says otherwise. */
export async function readFragment(file: string): Promise<Fragment> {
  const bytes = await readFile(file);
  const start = bytes.toString("latin1", 0, 200);
  const marked = start.startsWith("\xff\xfe") ? "utf-16le" : start.startsWith("\xfe\xff") ? "utf-16be" : undefined;
  const encoding = marked ?? /^<\?xml[^>]*encoding=["']([\w-]+)/.exec(start)?.[1] ?? "utf-8";
  try {
    const decoder = new TextDecoder(encoding, { fatal: true });
    // Unless it streams, Node 20 reads windows-1252 as Latin-1, which has no quotation marks or euro sign.
    return parseFragment(decoder.decode(bytes, { stream: true }) + decoder.decode());
  } catch (cause) {
    throw new UserError(`${file} is not valid ${encoding}; save it as UTF-8`, { cause });
  }
}
