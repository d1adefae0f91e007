// The review of flags on a participant's page.

if (reviewTools) {
  const flags = [...document.querySelectorAll("[data-review]")].map((slot) => {
    const flag = makeFlag(JSON.parse(slot.dataset.review));
    slot.replaceChildren(flagControls(flag));
    document.getElementById(slot.dataset.badge).replaceChildren(decisionBadge(flag));
    return flag;
  });
  initReviews(flags);
}

// A key figure that is wider than this is a plot, which a phone must not shrink to fit.
const WIDE_PLOT_PX = 1000;

addEventListener("load", () => {
  for (const figure of document.querySelectorAll(".card-figure img")) {
    figure.parentElement.classList.toggle("wide-plot", figure.naturalWidth > WIDE_PLOT_PX);
  }
});
