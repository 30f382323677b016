// Every message between the extension and its webviews: the editor, the Dense vs Sparse panel and the tabs beside.
import type { ComparedTensor, FromComparison, ToComparison } from './compare';
import type { Curves, FromBudget, ToBudget } from './plan';
import type { Evaluation, LayerState, LayerStatistics, ModelSummary, SensitivityReport } from './reports';
import type { ReplyMessage, RequestMessage } from './rpc';

/** The `webviewSection` of an element whose context menu offers Prune Layer. */
export const LAYER_SECTION = 'layer';

/** That element's `data-vscode-context`, which the command gets as its argument. */
export interface LayerContext {
  webviewSection: typeof LAYER_SECTION;
  /** `ModelSummary.path` */
  model: string;
  tensor: string;
  preventDefaultContextMenuItems: true;
}

/** Everything about a document that changes as the user works. */
export interface DocumentState {
  selected?: string;
  layers: LayerState[];
  /** The dense model's, for the layers calibrated so far. */
  statistics: LayerStatistics[];
  /** For people: "built-in text", "c4.txt, 32 × 512 tokens". */
  calibration: string;
  sensitivity?: SensitivityReport;
  curves?: Curves;
  /** Of the present steps; dropped when they change. */
  evaluation?: Evaluation;
  /** Set if `layers` are the tensors of a second checkpoint, `other`. Nothing can then be edited. */
  comparison?: { other: string; tensors?: ComparedTensor[] };
}

export interface Activity {
  title: string;
  message: string;
  fraction: number;
  /** The live loss curve of an iterative method, as [iteration, loss]. */
  curve: [number, number][];
  canStopEarly: boolean;
}

/** The part of a matrix in view, in rows and columns. */
export interface Viewport {
  tensor: string;
  top: number;
  left: number;
  rows: number;
  cols: number;
}

export type ToWebview =
  /** Always followed by `state`. The panel gets null when no checkpoint is active. */
  | { type: 'model'; model: ModelSummary | null }
  | { type: 'state'; state: DocumentState }
  | { type: 'activity'; activity: Activity | null }
  /** The checkpoint could not be opened. */
  | { type: 'failure'; message: string }
  /** The other webview was panned or zoomed. */
  | { type: 'viewport'; viewport: Viewport }
  | ToComparison
  | ToBudget
  | ReplyMessage;

/** Each runs the VS Code command `sparselens.<name>` on the webview's document. */
export const WEBVIEW_COMMANDS = [
  'pruneLayer',
  'quantizeLayer',
  'restoreLayer',
  'calibrateLayer',
  'compressModel',
  'measureSensitivity',
  'measureCurves',
  'planBudget',
  'chooseCalibration',
  'evaluate',
  'export',
  'exportReport',
  'swapCheckpoints',
  'cancel',
  'stopEarly',
] as const;

export type FromWebview =
  | { type: 'ready' }
  | { type: 'select'; tensor: string }
  | { type: 'command'; command: (typeof WEBVIEW_COMMANDS)[number]; tensor?: string }
  | { type: 'viewport'; viewport: Viewport }
  | { type: 'saveImage'; name: string; png: Uint8Array }
  | FromComparison
  | FromBudget
  /** One of ViewRequests. */
  | RequestMessage;
