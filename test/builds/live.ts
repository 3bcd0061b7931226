import { serializeLogRequest } from "../../src/build2/protocol/live-log.js";
import { buildApiUrl } from "../../src/builds/urls.js";
import { keyOf } from "../support/builds.js";

/** Stands in for the agent that runs `task`. `write` sends one piece, and takes values that replace its own. */
export function outputOf(site, task, signature = undefined) {
  let [position, line] = [0, 1];
  const send = (pieces) =>
    site.send(`@${keyOf(task).tenant}?build-log`, serializeLogRequest({ session: task.session, signature, pieces }));
  function piece(text, values = {}) {
    const made = { position: position + 1, operation: "update", step: "make.update", line, text, ...values };
    [position, line] = [made.position, made.line + text.split("\n").length - 1];
    return made;
  }
  return {
    send,
    piece,
    write: (text, values = {}) => send([piece(text, values)]),
    async read(query = "", server = site) {
      const reply = await fetch(`${buildApiUrl(server.url, keyOf(task))}/live${query}`);
      return { status: reply.status, ...(await reply.json()) };
    },
  };
}
