// The course of a learning rate.

/** The share of the peak rate at step `index`, from 0, of `total`. */
export type Schedule = (index: number, total: number) => number;

export const constant: Schedule = () => 1;

/** Falls in a line, and would reach 0 one step after the last. */
export const linear: Schedule = (index, total) => 1 - index / total;

/** Falls as half a cosine, toward `floor`. */
export function cosine(floor = 0): Schedule {
  return (index, total) => floor + ((1 - floor) * (1 + Math.cos((Math.PI * index) / total))) / 2;
}

/** Rises in a line over a share of the steps, and follows `after` over the rest. */
export function warmedUp(share: number, after: Schedule): Schedule {
  return (index, total) => {
    const rising = Math.floor(share * total);
    return index < rising ? (index + 1) / (rising + 1) : after(index - rising, total - rising);
  };
}
