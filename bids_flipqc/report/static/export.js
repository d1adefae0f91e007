"use strict";

// The page of `flipqc export`. All of it can be read without this script.

const saveButton = document.querySelector("#save");
saveButton.hidden = false;
saveButton.addEventListener("click", () => {
  const listed = [...document.querySelectorAll("#checksums pre")].map((part) => part.textContent);
  // An image without a checksum, or outside the dataset, cannot be tested.
  const lines = listed.join("").match(/^[0-9a-f]{64} {2}(?!…).*\n/gm) ?? [];
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(lines, { type: "application/octet-stream" }));
  link.download = "SHA256SUMS";
  link.click();
});
