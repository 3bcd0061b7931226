import { readResultRequest } from "../../src/build2/protocol/result.js";

export async function joined(pieces) {
  let text = "";
  for await (const piece of pieces) text += piece;
  return text;
}

/** Parses a whole result request, with its logs as strings. */
export const parseResultRequest = (body) => readResultRequest([Buffer.from(body)], joined);
