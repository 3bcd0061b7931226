import type { Readable } from "node:stream";
import { Refusal } from "../errors/refusal.js";
import { type Connection, hasBody, mediaTypeOf, readBody, refuseDeclaredSize, type SizeLimit } from "./body.js";
import { readMultipart } from "./multipart.js";
import { type Parameter, parseUrlEncoded } from "./parameters.js";

export interface FileReceiver<Saved> {
  /** The only parameter whose file is saved. For any other file, only its file name is kept, as the value. */
  readonly fileParameter: string;
  /** If set, binary data in `fileParameter` without a file name counts as a missing file and not as text. */
  readonly isFileRequired?: boolean;
  saveFile(name: string, content: Readable): Promise<Saved>;
}

export interface FormOptions<Saved> extends SizeLimit, FileReceiver<Saved> {
  readonly maxParameters: number;
  /** The limit in bytes for all parameter names and text values together. */
  readonly maxTextSize: number;
}

export interface Form<Saved> {
  /** The query's parameters followed by the body's, in the order sent and with repeats. */
  readonly parameters: readonly Parameter[];
  /** Set if `fileParameter` came exactly once, as a file. */
  readonly file: Saved | undefined;
}

/** Reads the parameters of a query with a multipart or form-encoded body, or with none. */
export async function readForm<Saved>(
  connection: Connection,
  query: readonly Parameter[],
  options: FormOptions<Saved>,
): Promise<Form<Saved>> {
  const { maxSize, tooLarge, maxParameters, maxTextSize, fileParameter } = options;
  const textTooLarge = `parameters exceed ${maxTextSize} bytes`;
  const parameters: Parameter[] = [];
  let textSize = 0;
  let file: Saved | undefined;
  let fileCount = 0;

  function add(parameter: Parameter, content?: Readable): Promise<void> | undefined {
    // A browser sends a file input that was left empty as a part without a file name.
    if (!parameter.value && (content || parameter.name === fileParameter)) return void content?.resume();
    textSize += Buffer.byteLength(parameter.name) + Buffer.byteLength(parameter.value ?? "");
    if (textSize > maxTextSize) throw new Refusal(413, textTooLarge);
    if (parameters.push(parameter) > maxParameters) throw new Refusal(413, `more than ${maxParameters} parameters`);
    if (parameter.name === fileParameter && parameter.value && ++fileCount === 1 && content) {
      return options.saveFile(parameter.value, content).then((saved) => {
        file = saved;
      });
    }
    content?.resume();
    return undefined;
  }

  const { request } = connection;
  refuseDeclaredSize(request, options);
  for (const parameter of query) await add(parameter);
  const type = mediaTypeOf(request);
  if (!hasBody(request)) return { parameters, file };

  if (type === "multipart/form-data") {
    await readMultipart(connection, {
      maxSize,
      tooLarge,
      maxParts: maxParameters,
      maxFieldSize: maxTextSize,
      requiredFile: options.isFileRequired ? fileParameter : undefined,
      onPart: add,
    });
  } else if (type === "application/x-www-form-urlencoded") {
    // Percent-encoding can triple the size of the text.
    const limit = maxSize < maxTextSize * 3 ? options : { maxSize: maxTextSize * 3, tooLarge: textTooLarge };
    for (const parameter of parseUrlEncoded((await readBody(connection, limit)).toString("latin1")))
      await add(parameter);
  } else {
    const expected = "expected multipart/form-data or application/x-www-form-urlencoded";
    throw new Refusal(400, `invalid content type '${type ?? ""}': ${expected}`);
  }
  return { parameters, file: fileCount === 1 ? file : undefined };
}
