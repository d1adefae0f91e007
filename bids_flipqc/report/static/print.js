// A printed page has every folded section and every figure.
let unfoldedForPrint = [];

addEventListener("beforeprint", () => {
  unfoldedForPrint = [...document.querySelectorAll("details:not([open])")];
  for (const details of unfoldedForPrint) details.open = true;
  for (const image of document.querySelectorAll("[loading=lazy]")) image.loading = "eager";
});
addEventListener("afterprint", () => {
  for (const details of unfoldedForPrint) details.open = false;
});
