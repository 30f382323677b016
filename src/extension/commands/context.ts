// What commands have to work with, and how each finds the document and layers that it is about.
import type * as vscode from 'vscode';
import type { Step } from '../../protocol/recipe';
import type { ModelSummary } from '../../protocol/reports';
import { RequestFailed } from '../../protocol/rpc';
import { CheckpointDocument } from '../document';
import type { Documents } from '../documents';
import type { Engine } from '../engine';
import type { LayerNode } from '../views/layer-nodes';
import type { LayersTree } from '../views/layers-tree';

export interface Services {
  readonly context: vscode.ExtensionContext;
  readonly engine: Engine;
  readonly documents: Documents;
  readonly layersTree: LayersTree;
}

/** A command's argument: from a webview, its context menu, a tree node, a key binding or another extension. */
export interface Argument extends Partial<Pick<LayerNode, 'tensors'>> {
  readonly document?: CheckpointDocument;
  /** `ModelSummary.path` */
  readonly model?: string;
  readonly tensor?: string;
  /** Answers a command's questions in advance. So do the next two. */
  readonly step?: Step;
  readonly path?: string;
  readonly format?: string;
}

/** A tree passes its whole selection second. Editor menus pass the file's URI first. */
export type Command = (services: Services, argument: Argument, selection?: readonly Argument[]) => unknown;

export type OpenDocument = CheckpointDocument & { model: ModelSummary };

export function refuse(message: string): never {
  throw new RequestFailed(message, true);
}

export function documentOf({ documents }: Services, { document, model }: Argument): OpenDocument {
  const named =
    document instanceof CheckpointDocument
      ? document
      : documents.all.find((open) => model && open.model?.path === model);
  const found = named ?? documents.active;
  return found?.model ? (found as OpenDocument) : refuse(found?.failure ?? 'Open a checkpoint first.');
}

export function layersOf(document: OpenDocument, argument: Argument, selection?: readonly Argument[]): string[] {
  const nodes = Array.isArray(selection) && selection.length > 0 ? selection : [argument];
  const names = nodes.flatMap(
    ({ tensors, tensor }: Argument) => tensors?.map(({ name }) => name) ?? tensor ?? document.selected ?? [],
  );
  return names.length > 0 ? [...new Set(names)] : refuse('This checkpoint has no tensors.');
}
