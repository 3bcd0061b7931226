import { createTransport } from "nodemailer";
import addressparser from "nodemailer/lib/addressparser";
import MimeNode from "nodemailer/lib/mime-node";
import { runProgram } from "../../platform/process/run.js";
import type { Message } from "./message.js";

const TIMEOUT_SECONDS = 60;
/** The longest line that SMTP allows. */
const MAX_LINE_BYTES = 998;
/** `sendmail`'s exit codes for bad data, an unknown user and an unknown host. Retrying does not help with these. */
const PERMANENT_EXIT_CODES = [65, 67, 68];

/** The mail system refused this message for good. */
export class Undeliverable extends Error {
  override readonly name = "Undeliverable";
}

export interface DeliverySettings {
  readonly from: string;
  /** The SMTP server's URL. If it is absent, mail goes to the `sendmail` program on `PATH`. */
  readonly smtpUrl: string | undefined;
}

interface ComposedMessage {
  readonly envelope: { from: string; to: string[] };
  readonly raw: Buffer;
}

const bareAddresses = (text: string): string[] =>
  addressparser(text, { flatten: true }).map(({ name, address }) => address || name);

async function compose(from: string, { to, subject, text }: Message): Promise<ComposedMessage> {
  // Recipients can come from a submitted package's manifest, so each is checked to be one address that cannot inject a
  // header or a `sendmail` option.
  const recipients = to.map((entry) => {
    const [address = "", ...more] = bareAddresses(entry);
    if (more.length > 0 || /\p{Cc}/u.test(entry) || !/^[^\s|/<>-][^\s|<>]*$/.test(address)) {
      throw new Undeliverable(`'${entry}' is not one mail address`);
    }
    return address;
  });
  const envelope = { from: bareAddresses(from)[0] ?? from, to: recipients };
  const node = new MimeNode("text/plain; charset=utf-8").setHeader({
    From: from.includes("@") ? from : { name: "", address: from },
    To: recipients.map((address) => ({ name: "", address })),
    Subject: subject,
    "Auto-Submitted": "auto-generated",
  });

  const lines = text.split(/\r\n|[\r\n]/);
  if (lines.some((line) => Buffer.byteLength(line) > MAX_LINE_BYTES)) {
    return { envelope, raw: await node.setContent(lines.join("\r\n")).build() };
  }
  // The body is sent as 8-bit text. nodemailer's encoding would split checksums over lines, and break mail filters.
  const headers = node.setHeader("Content-Transfer-Encoding", "8bit").buildHeaders();
  return { envelope, raw: Buffer.from(`${headers}\r\n\r\n${lines.join("\r\n")}`) };
}

/** Runs `sendmail` directly, because nodemailer's sendmail transport has no time limit and cannot be cancelled. */
async function throughSendmail({ envelope, raw }: ComposedMessage, signal: AbortSignal): Promise<void> {
  const run = await runProgram("sendmail", ["-i", "-f", envelope.from, ...envelope.to], {
    input: raw.toString().replaceAll("\r\n", "\n"),
    timeoutSeconds: TIMEOUT_SECONDS,
    signal,
  });
  if (run.failure === undefined) return;
  const message = `sendmail ${run.failure} ${run.stderr}`.trim();
  throw PERMANENT_EXIT_CODES.includes(run.exitCode ?? 0) ? new Undeliverable(message) : new Error(message);
}

async function throughSmtp(url: string, { envelope, raw }: ComposedMessage): Promise<void> {
  const timeout = TIMEOUT_SECONDS * 1000;
  const transport = createTransport({ url, connectionTimeout: timeout, socketTimeout: timeout });
  try {
    await transport.sendMail({ envelope: { ...envelope, use8BitMime: true }, raw });
  } catch (error) {
    // Only a refusal of the recipient or the content is final. The operator can correct a refused login or sender, so
    // the message is retried in those cases.
    const { responseCode = 0, command, message } = error as Error & { responseCode?: number; command?: string };
    const concernsMessage = command === "RCPT TO" || command === "DATA";
    throw responseCode >= 500 && concernsMessage ? new Undeliverable(message) : error;
  } finally {
    transport.close();
  }
}

export async function deliver(
  { from, smtpUrl }: DeliverySettings,
  message: Message,
  signal: AbortSignal,
): Promise<void> {
  const composed = await compose(from, message);
  await (smtpUrl === undefined ? throughSendmail(composed, signal) : throughSmtp(smtpUrl, composed));
}
