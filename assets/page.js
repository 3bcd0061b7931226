// Every page works without this script. It loads only what the page at hand can use.

async function copy(block) {
  getSelection().selectAllChildren(block);
  // There is no `navigator.clipboard` over plain HTTP.
  if (!navigator.clipboard) return document.execCommand("copy");
  return navigator.clipboard.writeText(block.textContent).then(
    () => true,
    () => document.execCommand("copy"),
  );
}

for (const button of document.querySelectorAll(".snippet button")) {
  button.addEventListener("click", async () => {
    button.textContent = (await copy(button.closest(".snippet").querySelector("pre"))) ? "Copied" : "Selected";
    setTimeout(() => {
      button.textContent = "Copy";
    }, 2000);
  });
}

for (const form of document.querySelectorAll("form[data-send]")) {
  if (form.dataset.send === "submit") (await import("./submit-form.js")).enhance(form);
  else (await import("./send.js")).sendInPlace(form);
}

if (document.querySelector("[data-live]")) (await import("./live.js")).keepCurrent();
for (const log of document.querySelectorAll(".log.live")) (await import("./live-log.js")).follow(log);

for (const element of document.querySelectorAll("[data-with-script]")) element.hidden = false;
for (const element of document.querySelectorAll("[data-without-script]")) element.hidden = true;
