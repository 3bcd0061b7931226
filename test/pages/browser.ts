import { chromium } from "playwright-core";
import { afterAll, expect, onTestFinished } from "vitest";
import { findProgram } from "../../src/platform/process/find-program.js";
import { needs } from "../support/needs.js";

/** Leads to 127.0.0.1, but is no secure context, so pages have no `crypto.subtle`. */
const PLAIN_HOST = "plain.test";

export const PHONE = { viewport: { width: 360, height: 740 }, isMobile: true, hasTouch: true };

export const overPlainHttp = (url) => url.replace("127.0.0.1", PLAIN_HOST);

let browser;
afterAll(async () => (await browser)?.close());

/** A page in a fresh profile. The test fails if a script throws, a dialog opens or the policy is violated. */
export async function openPage(context, options = {}) {
  needs(context, "chromium");
  browser ??= chromium.launch({
    executablePath: findProgram("chromium"),
    args: [
      "--disable-gpu",
      "--disable-quic",
      `--host-resolver-rules=MAP ${PLAIN_HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`,
    ],
  });
  const profile = await (await browser).newContext(options);
  const page = await profile.newPage();
  page.setDefaultTimeout(60_000);
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("dialog", (dialog) => faults.push(`dialog: ${dialog.message()}`) && dialog.dismiss());
  page.on("console", (message) => /Content.Security.Policy/i.test(message.text()) && faults.push(message.text()));
  onTestFinished(async () => {
    await profile.close();
    expect(faults).toEqual([]);
  });
  return Object.assign(page, { faults });
}

/** Goes to `url`, and waits until the page's script has done its work. */
export async function visit(page, url) {
  const reply = await page.goto(url);
  await page.waitForFunction(() => !document.querySelector("[data-with-script][hidden]"));
  return reply;
}

/** The visible text of each match, with white space collapsed. */
export async function texts(page, selector) {
  return (await page.locator(selector).allInnerTexts()).map((text) => text.replace(/\s+/g, " ").trim());
}

export const isWiderThanScreen = (page) =>
  page.evaluate(() => document.documentElement.scrollWidth > document.documentElement.clientWidth);
