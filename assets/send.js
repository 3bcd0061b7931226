// Sends a form without leaving the page, and shows progress and the result in the form's own outcome area.

/** Shows what the form is doing, with a bar if `fraction` is given. Without `text`, it clears the display. */
export function showProgress(form, text = "", fraction = undefined) {
  const bar = form.querySelector("progress");
  form.querySelector("[data-activity]").textContent = text;
  bar.hidden = fraction === undefined;
  bar.value = fraction ?? 0;
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Splits text into strings and link elements, one for each URL in it. */
function linked(text) {
  const parts = text.split(/(https?:\/\/[^\s<>"']*[^\s<>"'.,;:)])/);
  return parts.map((part, index) => (index % 2 ? element("a", { href: part }, part) : part));
}

export function showResult(form, { status, message, reference }) {
  const accepted = status >= 200 && status < 300;
  const notice = element(
    "div",
    { className: `notice ${accepted ? "good" : "bad"}`, tabIndex: -1 },
    // A refusal may quote what was sent, which must not become a link.
    element("p", { className: "message" }, ...(accepted ? linked(message) : [message])),
  );
  if (reference) notice.append(element("p", { className: "small" }, "Reference: ", element("code", {}, reference)));
  showProgress(form);
  form.querySelector("[data-result]").replaceChildren(notice);
  notice.focus();
}

function resultOf(request) {
  const { status, statusText, responseText } = request;
  const type = request.getResponseHeader("Content-Type") ?? "";
  if (type.includes("json")) {
    try {
      return { message: statusText, ...JSON.parse(responseText), status };
    } catch {
      // A reply that was cut short is described by its status below.
    }
  }
  if (type.startsWith("text/plain") && responseText.trim()) return { status, message: responseText.trim() };
  return { status, message: `The server answered ${status} ${statusText}`.trim() };
}

// Unlike fetch, XMLHttpRequest reports how much of a body has been sent.
function post(form, body) {
  const token = form.querySelector("[data-token]")?.value.trim();
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    request.open("POST", form.action);
    request.setRequestHeader("Accept", "application/json");
    if (token) {
      request.setRequestHeader("Authorization", `Bearer ${token}`);
      // With this header, a wrong token does not make the browser ask for a password.
      request.setRequestHeader("X-Requested-With", "XMLHttpRequest");
    }
    request.upload.onprogress = ({ loaded, total }) => showProgress(form, "Sending…", total ? loaded / total : 0);
    request.upload.onload = () => showProgress(form, "Waiting for the server…", 1);
    request.onload = () => resolve(resultOf(request));
    request.onerror = () => resolve({ status: 0, message: "The connection failed before the server answered." });
    request.send(body);
  });
}

/** Takes over sending `form`. `prepare` may change the fields, or throw to show a message and send nothing. */
export function sendInPlace(form, prepare = () => {}) {
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    // The button gets `aria-disabled`, because `disabled` would take the keyboard focus away.
    const button = form.querySelector("button[type=submit]");
    if (button.getAttribute("aria-disabled") === "true") return;
    button.setAttribute("aria-disabled", "true");
    form.querySelector("[data-result]").replaceChildren();
    try {
      const fields = new FormData(form);
      await prepare(fields);
      showResult(form, await post(form, form.enctype === "multipart/form-data" ? fields : new URLSearchParams(fields)));
      form.dispatchEvent(new Event("answered", { bubbles: true }));
    } catch (error) {
      showResult(form, { status: 0, message: error.message });
    } finally {
      button.removeAttribute("aria-disabled");
    }
  });
}
