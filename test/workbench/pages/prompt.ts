// The Prompt tab of the Dense vs Sparse panel.
import type { Frame, Locator } from 'playwright-core';
import { withAttributes } from './heatmap';

export class PromptPage {
  readonly page: Locator;
  /** Continue, which is Stop while it runs. */
  readonly button: Locator;

  constructor(readonly frame: Frame) {
    this.page = frame.getByTestId('prompt');
    this.button = frame.getByTestId('prompt-run');
  }

  /** Opens the tab, and starts a prompt with 16, 32, 64 or 128 new tokens. */
  async start(text: string, tokens: number): Promise<void> {
    await this.frame.getByTestId('compare-prompt').click();
    await this.frame.getByTestId('prompt-tokens').click();
    await this.frame.locator(`vscode-option[value="${tokens}"]`).click();
    await this.frame.getByTestId('prompt-text').fill(text);
    await this.frame.getByTestId('prompt-text').press('Enter');
    await withAttributes(this.page, { 'data-prompt': text });
  }

  finished(): Promise<void> {
    return withAttributes(this.page, { 'aria-busy': 'false' });
  }

  /** prompt, dense or compressed. */
  text(part: string): Locator {
    return this.frame.getByTestId(`tokens-${part}`);
  }

  token(part: string, index: number): Locator {
    return this.text(part).getByRole('option').nth(index);
  }

  tokens(part: string) {
    return this.text(part).evaluate(({ children }) =>
      [...children].map(({ textContent, dataset, style }) => ({
        text: textContent.replaceAll('↵', ''),
        kl: dataset.kl && Number(dataset.kl),
        colour: style.background,
      })),
    );
  }

  /** Of the token that the pointer or the keys are on: its divergence, and the probabilities of each model's choices. */
  async readout() {
    const readout = this.frame.getByTestId('token-readout');
    await readout.waitFor();
    const values = (lines) => lines.evaluateAll((all) => all.map(({ dataset }) => Number(dataset.value)));
    const choices = (side) => values(readout.getByTestId(`choices-${side}`).getByTestId('choice'));
    const [kl] = await values(readout.getByTestId('token-kl'));
    return { kl, dense: await choices('dense'), compressed: await choices('compressed') };
  }
}
