import * as vscode from 'vscode';
import { formatFigure, formatPercent } from '../../protocol/format';
import type { Documents } from '../documents';
import { type Arrangement, type LayerNode, layerNodes } from './layer-nodes';

const ARRANGEMENT_KEY = 'layersArrangement';

/** The first row, until there are sensitivities to show. */
const MEASURE: LayerNode = { id: 'measure', label: 'Measure sensitivity…', tensors: [] };

/** A meter that is as full as `share`, in a colour that reads on dark and light themes. */
function meter(share: number): vscode.Uri {
  const height = Math.max(1, 14 * share).toFixed(1);
  const colour = share > 2 / 3 ? '#e5604d' : share > 1 / 3 ? '#d9952b' : '#4a9bd8';
  const svg =
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 16"><rect x="4" y="1" width="8" height="14" rx="1" fill="#888" opacity=".28"/>' +
    `<rect x="4" y="${15 - Number(height)}" width="8" height="${height}" rx="1" fill="${colour}"/></svg>`;
  return vscode.Uri.parse(`data:image/svg+xml;base64,${Buffer.from(svg).toString('base64')}`);
}

export class LayersTree implements vscode.TreeDataProvider<LayerNode>, vscode.Disposable {
  private readonly changed = new vscode.EventEmitter<void>();
  readonly onDidChangeTreeData = this.changed.event;
  private readonly view: vscode.TreeView<LayerNode>;
  private readonly listener: vscode.Disposable;
  private roots: LayerNode[] = [];
  private highest = 0;
  private revealed?: string;
  arrangement: Arrangement;

  constructor(
    private readonly documents: Documents,
    private readonly memory: vscode.Memento,
  ) {
    this.arrangement = {
      sort: 'sensitivity',
      group: 'block',
      ...memory.get<Partial<Arrangement>>(ARRANGEMENT_KEY),
      filter: '',
    };
    this.view = vscode.window.createTreeView('sparselens.layers', {
      treeDataProvider: this,
      canSelectMany: true,
      showCollapseAll: true,
    });
    this.listener = vscode.Disposable.from(
      documents.onDidSettle(() => this.rebuild()),
      this.view.onDidChangeVisibility(() => this.revealSelection()),
    );
  }

  arrange(change: Partial<Arrangement>): void {
    this.arrangement = { ...this.arrangement, ...change };
    void this.memory.update(ARRANGEMENT_KEY, this.arrangement);
    this.rebuild();
  }

  private rebuild(): void {
    const document = this.documents.active;
    const { sort, filter } = this.arrangement;
    const sensitivity = document?.state.sensitivity;
    const roots = document?.model ? layerNodes(document.model.tensors, document.state, this.arrangement) : [];
    const measured = sensitivity !== undefined && sensitivity.layers.length > 0;
    this.highest = Math.max(0, ...(sensitivity?.layers.map((layer) => layer.sensitivity) ?? []));
    this.view.description =
      roots.length > 0 || filter ? [`by ${sort}`, filter && `"${filter}"`].filter(Boolean).join(', ') : undefined;
    if (roots.length > 0 && !measured) roots.unshift(MEASURE);
    // A mere change of selection must not rebuild the rows: VS Code would lose those that a menu is open on.
    if (JSON.stringify(roots) !== JSON.stringify(this.roots)) {
      this.roots = roots;
      this.changed.fire();
    }
    this.revealSelection();
  }

  private revealSelection(): void {
    const id = `layer ${this.documents.active?.selected}`;
    if (!this.view.visible || id === this.revealed) return;
    this.revealed = id;
    const node = this.roots.flatMap((root) => root.children ?? root).find((candidate) => candidate.id === id);
    if (node && !this.view.selection.some((selected) => selected.id === id))
      void this.view.reveal(node).then(undefined, () => {});
  }

  getChildren(node?: LayerNode): LayerNode[] {
    return [...(node ? (node.children ?? []) : this.roots)];
  }

  getParent(node: LayerNode): LayerNode | undefined {
    return this.roots.find((root) => root.children?.some(({ id }) => id === node.id));
  }

  private tooltipOf({ label, tensors, children, sensitivity, result }: LayerNode): string {
    const report = this.documents.active?.state.sensitivity;
    const [{ name, rows, cols, dtype }] = tensors;
    return [
      children ? `${label}: ${children.length} layers` : `${name}\n${rows} × ${cols}, ${dtype}`,
      sensitivity !== undefined &&
        `${children ? 'Mean sensitivity' : 'Sensitivity'} ${formatFigure(sensitivity)}: ${report?.measure} with ${report?.setting}`,
      result &&
        `${result.method}: ${formatPercent(result.sparsity)} removed, ${result.errorKind} error ${formatFigure(result.error)}`,
    ]
      .filter(Boolean)
      .join('\n');
  }

  getTreeItem(node: LayerNode): vscode.TreeItem {
    const { id, label, tensors, children, sensitivity, result } = node;
    if (id === MEASURE.id) {
      const command = { command: 'sparselens.measureSensitivity', title: label };
      return { id, label, command, tooltip: 'Find the fragile layers', iconPath: new vscode.ThemeIcon('pulse') };
    }
    const item = new vscode.TreeItem(label, vscode.TreeItemCollapsibleState[children ? 'Collapsed' : 'None']);
    const compressed = (children ?? [node]).filter((layer) => layer.result).length;
    const done = result
      ? `${result.structure} ${result.method}`
      : compressed > 0 &&
        `${compressed}/${tensors.length} ${this.documents.active?.state.comparison ? 'changed' : 'compressed'}`;
    item.id = id;
    item.description = [sensitivity !== undefined && formatFigure(sensitivity), done].filter(Boolean).join(' · ');
    item.tooltip = this.tooltipOf(node);
    item.iconPath =
      sensitivity === undefined
        ? new vscode.ThemeIcon(children ? 'layers' : 'table')
        : meter(sensitivity / (this.highest || 1));
    item.contextValue = compressed > 0 ? 'compressedLayer' : 'layer';
    item.accessibilityInformation = { label: `${label} ${item.description}`.trim() };
    if (!children)
      item.command = { command: 'sparselens.showLayer', title: 'Show Layer', arguments: [{ tensor: tensors[0].name }] };
    return item;
  }

  dispose(): void {
    for (const disposable of [this.listener, this.view, this.changed]) disposable.dispose();
  }
}
