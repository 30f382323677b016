// A document's prompt and its continuations. They are kept here, since VS Code discards a hidden panel's page.
import type { PromptState } from '../../protocol/compare';
import { RequestCancelled } from '../../protocol/rpc';
import { Control } from '../../protocol/worker-client';
import type { CheckpointDocument } from '../document';
import { messageOf, showWarnings } from '../messages';

/** Names the two models that a prompt is run on. */
function modelsOf({ state }: CheckpointDocument): string {
  return state.layers.map(({ result }) => result).join();
}

export class PromptSession {
  private shown: PromptState = { text: '', running: false };
  private ranOn?: string;
  private control?: Control;

  constructor(
    private readonly document: CheckpointDocument,
    private readonly changed: () => void,
  ) {
    const forget = (what: string): void => {
      if (what !== 'model') return;
      this.stop();
      this.show({ continuations: undefined, failure: undefined });
    };
    document.disposables.push(document.onDidChange(forget));
  }

  get state(): PromptState {
    return { ...this.shown, stale: this.shown.continuations && this.ranOn !== modelsOf(this.document) };
  }

  private show(change: Partial<PromptState>): void {
    this.shown = { ...this.shown, ...change };
    this.changed();
  }

  /** What has been written so far stays. */
  stop(): void {
    this.control?.cancel();
  }

  async run(text: string, tokens: number): Promise<void> {
    if (this.shown.running) return;
    const { recipe, state, work } = this.document;
    this.control = new Control();
    this.ranOn = modelsOf(this.document);
    this.show({ text, running: true, continuations: undefined, failure: undefined });
    try {
      const { warnings } = await work.run(
        'comparePrompt',
        { recipe, other: state.comparison?.other, prompt: text, tokens },
        {
          title: 'Continuing the prompt',
          control: this.control,
          onEvent: (event) => event.kind === 'continuations' && this.show({ continuations: event }),
        },
      );
      showWarnings(warnings);
    } catch (error) {
      if (!(error instanceof RequestCancelled)) this.show({ failure: messageOf(error) });
    }
    this.show({ running: false });
  }
}
