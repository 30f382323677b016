/** The report's style sheet. Each figure is there twice, and the reader's colour scheme picks one. Print is light. */
export const STYLE = `
:root { color-scheme: light dark; --text: #1f2328; --muted: #59636e; --line: #d1d9e0; --page: #fff; }
.dark { display: none; }
@media screen and (prefers-color-scheme: dark) {
  :root { --text: #e6e6e6; --muted: #a5adb7; --line: #3d444d; --page: #1b1c1f; }
  .dark { display: inline; }
  .light { display: none; }
}
body { max-width: 880px; margin: 0 auto; padding: 32px 20px 48px; color: var(--text); background: var(--page);
  font: 14px/1.45 system-ui, sans-serif; font-variant-numeric: tabular-nums; }
h1 { margin: 0; font-size: 24px; overflow-wrap: anywhere; }
h2 { margin: 32px 0 10px; font-size: 16px; break-after: avoid; }
p { margin: 4px 0; }
.muted, dt, th { color: var(--muted); }
dl { display: flex; flex-wrap: wrap; gap: 12px 36px; margin: 20px 0 0; padding: 14px 0; border: solid var(--line); border-width: 1px 0; }
dt { font-size: 12px; }
dd { margin: 0; font-size: 18px; }
figure { margin: 0 0 18px; break-inside: avoid; }
figcaption strong { margin-right: 10px; overflow-wrap: anywhere; }
figure > svg, .pair > svg { width: 100%; height: auto; }
image { image-rendering: pixelated; }
.pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(300px, 1fr)); gap: 4px 8px; }
.table { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-size: 13px; }
th, td { padding: 3px 14px 3px 0; border-bottom: 1px solid var(--line); text-align: left; vertical-align: top; }
th { font-size: 12px; font-weight: 600; }
tr { break-inside: avoid; }
.number { text-align: right; white-space: nowrap; }
.name { overflow-wrap: anywhere; min-width: 12em; }
footer { margin-top: 32px; font-size: 12px; }
@page { margin: 16mm; }
@media print { body { padding: 0; font-size: 11px; } table, th { font-size: 10px; } dd { font-size: 14px; } }
`;
