for (const flicker of document.querySelectorAll(".flicker")) {
  const HOLD_MS = 900; // far below the three flashes a second that can harm
  const play = flicker.querySelector(".play");
  const arms = flicker.querySelectorAll("[data-show]");
  const calm = matchMedia("(prefers-reduced-motion: reduce)");
  let timer = null;

  const show = (arm) => {
    flicker.dataset.arm = arm;
    for (const button of arms) button.setAttribute("aria-pressed", button.dataset.show === arm);
  };
  const swap = () => show(flicker.dataset.arm === "before" ? "after" : "before");
  const setPlaying = (playing) => {
    clearInterval(timer);
    timer = playing ? setInterval(swap, HOLD_MS) : null;
    play.textContent = playing ? "Pause" : "Play";
  };

  play.addEventListener("click", () => setPlaying(timer === null));
  for (const button of arms) {
    button.addEventListener("click", () => {
      setPlaying(false);
      show(button.dataset.show);
    });
  }
  // On a phone the buttons scroll out of sight, so a tap on any picture pauses and swaps.
  flicker.querySelector(".tiles").addEventListener("click", () => {
    setPlaying(false);
    swap();
  });
  calm.addEventListener("change", () => calm.matches && setPlaying(false));
  setPlaying(!calm.matches);
}
