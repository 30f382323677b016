// The Dense vs Sparse panel's page.
import { type Checkpoint, followCheckpoint } from './common/checkpoint';
import { Content, el, mount, notice, setAttributes } from './common/dom';
import { onMessage, remembered } from './common/host';
import { saveButton } from './common/save-image';
import { LayerPair } from './compare/layer-pair';
import { PromptView } from './compare/prompt';
import { ChoiceBar } from './editor/choice-bar';

const TABS = { layer: 'Layer', prompt: 'Prompt' };

const choices = remembered({ tab: 'layer' as keyof typeof TABS });
let current: Checkpoint | undefined;

const pair = new LayerPair();
const prompt = new PromptView();
const unreadable = new Content(el('div', { class: 'empty' }));
const tabs = new ChoiceBar('compare', 'What to compare', TABS, (tab) => {
  choices.tab = tab;
  show(current);
});
const save = saveButton('comparison', () => (prompt.element.hidden ? pair.element : prompt.figure));
const page = el(
  'div',
  { class: 'compare', testid: 'compare' },
  el('div', { class: 'compare-bar' }, tabs.element, save),
  pair.element,
  unreadable.element,
  prompt.element,
);

function showInstead(title: string, detail?: string): void {
  mount(el('div', { class: 'empty whole' }, notice(title, detail)));
}

function show(checkpoint?: Checkpoint): void {
  const tensor = checkpoint?.selected;
  current = checkpoint;
  if (!checkpoint || !tensor) {
    showInstead('Nothing to compare', 'Open a checkpoint and select a layer.');
    return;
  }
  mount(page);
  const writes = checkpoint.model.task === 'language';
  const tab = writes ? choices.tab : 'layer';
  tabs.element.hidden = !writes;
  tabs.show(tab, () => false);
  setAttributes(page, { 'data-tensor': tensor.name, 'data-result': checkpoint.layers.get(tensor.name)?.result });
  prompt.element.hidden = tab !== 'prompt';
  pair.element.hidden = tab !== 'layer' || !tensor.decodable;
  unreadable.element.hidden = tab !== 'layer' || tensor.decodable;
  unreadable.update([tensor.name], () => [!tensor.decodable && notice('This tensor cannot be read', tensor.name)]);
  prompt.follow(checkpoint);
  if (!pair.element.hidden) pair.show(checkpoint, tensor);
}

document.body.classList.add('side-bar');
show();
onMessage('failure', ({ message }) => showInstead('This checkpoint cannot be opened', message));
onMessage('prompt', (message) => prompt.show(message.prompt));
followCheckpoint(show);
