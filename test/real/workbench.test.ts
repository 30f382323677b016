// The main job on SmolLM2-135M. Needs "npm run package"; leaves dark and light screenshots in .cache/screenshots.
import { join } from 'node:path';
import { realModel } from '../../scripts/real-models.mjs';
import { root } from '../support/needs';
import { testMainJob } from '../workbench/support/main-job';

testMainJob({
  checkpoint: realModel('smollm2'),
  inEditor: 'blk.0.attn_output.weight',
  inTree: 'blk.1.attn_k.weight',
  async look(workbench, name) {
    // Changing the theme would close a question that is open.
    const asking = await workbench.quickInput.isVisible();
    for (const theme of asking ? ['dark'] : ['light', 'dark']) {
      if (!asking) await workbench.setTheme(theme);
      await workbench.page.waitForTimeout(1000);
      await workbench.page.screenshot({ path: join(root, '.cache', 'screenshots', `${name}-${theme}.png`) });
    }
  },
});
