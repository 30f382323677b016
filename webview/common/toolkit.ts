// The only module that knows the webview toolkit, which is archived upstream.
import {
  provideVSCodeDesignSystem,
  vsCodeButton,
  vsCodeCheckbox,
  vsCodeDropdown,
  vsCodeOption,
  vsCodeProgressRing,
  vsCodeTextField,
} from '@vscode/webview-ui-toolkit';
import { type Attributes, type Child, el, icon } from './dom';

provideVSCodeDesignSystem().register(
  vsCodeButton(),
  vsCodeCheckbox(),
  vsCodeDropdown(),
  vsCodeOption(),
  vsCodeProgressRing(),
  vsCodeTextField(),
);

type Control = HTMLElement & { value: string; checked: boolean };

function control(tag: string, attributes: Attributes, event: string, listen: (self: Control) => void): Control {
  const element = el(tag, attributes) as Control;
  element.addEventListener(event, () => listen(element));
  return element;
}

export function button(
  content: Exclude<Child, false | undefined>,
  attributes: Attributes,
  run: () => void,
): HTMLElement {
  const element = control('vscode-button', { appearance: 'secondary', ...attributes }, 'click', run);
  element.append(content);
  return element;
}

export function iconButton(outline: string, label: string, testid: string, run: () => void): HTMLElement {
  return button(icon(outline), { appearance: 'icon', title: label, 'aria-label': label, testid }, run);
}

export function dropdown<Value extends string>(
  attributes: Attributes,
  choices: Record<Value, string>,
  chosen: Value,
  choose: (value: Value) => void,
): HTMLElement {
  const labelled = { title: attributes['aria-label'], ...attributes };
  const element = control('vscode-dropdown', labelled, 'change', ({ value }) => choose(value as Value));
  for (const [value, label] of Object.entries<string>(choices)) {
    element.append(el('vscode-option', { value, selected: value === chosen }, label));
  }
  return element;
}

export function checkbox(label: string, testid: string, checked: boolean, set: (on: boolean) => void): HTMLElement {
  const element = control('vscode-checkbox', { testid, checked }, 'change', (self) => set(self.checked));
  element.append(label);
  return element;
}

export function textField(label: string, testid: string, type: (text: string) => void): HTMLElement {
  const attributes = { placeholder: label, 'aria-label': label, testid };
  return control('vscode-text-field', attributes, 'input', ({ value }) => type(value));
}

export function spinner(): HTMLElement {
  return el('vscode-progress-ring', { 'aria-label': 'Loading' });
}
