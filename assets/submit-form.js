import { sendInPlace, showProgress, showResult } from "./send.js";
import { sha256Of } from "./sha256.js";

/** A file dropped anywhere on the page goes into `input`, so that a near miss does not leave the page. */
function acceptDrops(input, zone) {
  const onFiles = (type, act) =>
    document.addEventListener(type, (event) => {
      if (!event.dataTransfer?.types.includes("Files")) return;
      event.preventDefault();
      zone.classList.toggle("over", type === "dragover");
      act?.(event.dataTransfer.files);
    });
  onFiles("dragover");
  onFiles("dragleave");
  onFiles("drop", (files) => {
    if (files.length !== 1) return showResult(input.form, { status: 0, message: "Drop one archive at a time." });
    input.files = files;
    input.dispatchEvent(new Event("change"));
  });
}

export function enhance(form) {
  const { archive, sha256sum } = form.elements;
  let hashing = new AbortController();
  let hashed = Promise.resolve();

  async function fillChecksum(file, signal) {
    const report = (fraction) => showProgress(form, "Computing the checksum…", fraction);
    try {
      report(0);
      const sum = await sha256Of(file, report, signal);
      signal.throwIfAborted();
      sha256sum.value ||= sum;
      showProgress(form);
    } catch (error) {
      if (!signal.aborted) showResult(form, { status: 0, message: `Cannot read ${file.name}: ${error.message}` });
    }
  }

  function onChosen() {
    hashing.abort();
    hashing = new AbortController();
    sha256sum.value = "";
    showProgress(form);
    form.querySelector("[data-result]").replaceChildren();
    if (archive.files[0]) hashed = fillChecksum(archive.files[0], hashing.signal);
  }

  // The user may submit before the checksum is computed. Sending then waits for it.
  sha256sum.required = false;
  archive.addEventListener("change", onChosen);
  acceptDrops(archive, form.querySelector(".drop"));
  if (archive.files[0] && !sha256sum.value) onChosen();

  sendInPlace(form, async (fields) => {
    const file = fields.get("archive");
    if (file.size > Number(form.dataset.maxSize)) {
      throw new Error(`${file.name} is larger than this server's limit of ${form.dataset.maxSizeText}.`);
    }
    await hashed;
    if (archive.files[0]?.name !== file.name) throw new Error("The archive was changed. Submit it again.");
    if (!sha256sum.value) await fillChecksum(file, hashing.signal);
    fields.set("sha256sum", sha256sum.value);
  });
}
