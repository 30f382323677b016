// The theme's colours for canvases, which cannot use CSS variables themselves.

export interface Theme {
  dark: boolean;
  background: string;
  text: string;
  muted: string;
  line: string;
  /** Unlike `line`, it stays faint in high contrast. */
  faint: string;
  accent: string;
  font: string;
}

const listeners: (() => void)[] = [];
let current: Theme | undefined;

function readTheme(): Theme {
  const style = getComputedStyle(document.body);
  const variable = (name: string): string => style.getPropertyValue(name).trim();
  const { classList } = document.body;
  return {
    dark: !classList.contains('vscode-light') && !classList.contains('vscode-high-contrast-light'),
    background: variable('--surface'),
    text: variable('--vscode-foreground'),
    muted: variable('--muted'),
    line: variable('--line'),
    faint: variable('--faint'),
    accent: variable('--vscode-charts-blue'),
    font: variable('--vscode-font-family'),
  };
}

export function theme(): Theme {
  current ??= readTheme();
  return current;
}

export function onThemeChange(listen: () => void): void {
  listeners.push(listen);
}

// VS Code sets the variables on <html> and the kind of theme on <body>.
const observer = new MutationObserver(() => {
  current = undefined;
  for (const listen of listeners) listen();
});
observer.observe(document.documentElement, { attributeFilter: ['style'] });
observer.observe(document.body, { attributeFilter: ['class'] });
