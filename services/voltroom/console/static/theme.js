// Runs before the first paint, so that a dark room gets no white flash.

{
  const system = matchMedia("(prefers-color-scheme: dark)");
  const stored = () => {
    try {
      return localStorage.getItem("voltroom-theme");
    } catch {
      return null; // storage is switched off
    }
  };
  const use = (theme) => {
    document.documentElement.dataset.theme = theme;
    dispatchEvent(new Event("restyle"));
  };
  const followChoice = () => use(stored() ?? (system.matches ? "dark" : "light"));
  followChoice();
  system.addEventListener("change", followChoice);
  addEventListener("click", ({ target }) => {
    if (!target.closest("#theme")) return;
    const theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
    use(theme);
    localStorage.setItem("voltroom-theme", theme);
  });
}
