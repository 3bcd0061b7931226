// This module runs in a worker thread, because loading openpgp would stall the server and keep its memory.

import { createCleartextMessage, generateKey, readPrivateKey, sign } from "openpgp";
import { answerRequests } from "../../../platform/process/thread.js";

/** Each request is answered with armored text. A `key` is an armored private key. */
export type OpenPgpRequest =
  | { readonly action: "generate"; readonly name: string; readonly date: Date }
  | { readonly action: "public"; readonly key: string }
  | { readonly action: "sign"; readonly key: string; readonly text: string; readonly date: Date };

answerRequests<OpenPgpRequest, string>(async (request) => {
  if (request.action === "generate") {
    const { name, date } = request;
    // GnuPG, with which older releases of apt verify, knows only the legacy form of Ed25519 keys.
    return (await generateKey({ type: "ecc", curve: "ed25519Legacy", userIDs: { name }, subkeys: [], date }))
      .privateKey;
  }
  const key = await readPrivateKey({ armoredKey: request.key });
  if (request.action === "public") return key.toPublic().armor();
  const message = await createCleartextMessage({ text: request.text });
  // openpgp ends the signed lines with CRLF, which scripts that read release files do not expect. Both forms verify.
  return (await sign({ message, signingKeys: key, date: request.date })).replaceAll("\r\n", "\n");
});
