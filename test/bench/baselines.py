"""Plain float32 PyTorch versions of the methods that no package has, for the benchmark's settings.

Each takes W [out, in], the Gram matrix and the row's settings, and returns the dense equivalent of its result.
"""

from itertools import combinations
from typing import Any, Callable

import torch
from torch import Tensor

Settings = dict[str, Any]
BLOCK = 128


def damped(gram: Tensor, of_mean: float = 0.01, of_own: float = 0.0) -> Tensor:
    h = gram.clone()
    h.diagonal().add_(of_own * h.diagonal() + of_mean * h.diagonal().mean())
    return h


def inverse_of(h: Tensor) -> Tensor:
    return torch.cholesky_inverse(torch.linalg.cholesky(h))


def keep_largest(scores: Tensor, pattern: Settings) -> Tensor:
    if pattern["kind"] == "unstructured":
        return scores > scores.flatten().kthvalue(int(pattern["sparsity"] * scores.numel())).values
    groups = scores.reshape(-1, pattern["of"])
    largest = groups.topk(pattern["keep"], sorted=False).indices
    return torch.zeros_like(groups, dtype=torch.bool).scatter_(1, largest, True).view(scores.shape)


def sweep(weight: Tensor, upper: Tensor, settle: Callable[[Tensor, int], Tensor]) -> Tensor:
    """Fixes one input at a time at `settle(Wᵀ, j)`, and passes its error on to the later ones."""
    w = weight.T.contiguous()
    for start in range(0, len(w), BLOCK):
        end = min(start + BLOCK, len(w))
        errors = torch.empty_like(w[start:end])
        for j in range(start, end):
            settled = settle(w, j)
            error = torch.div(w[j] - settled, upper[j, j], out=errors[j - start])
            w[j + 1 : end].addr_(upper[j, j + 1 : end], error, alpha=-1)
            w[j] = settled
        w[end:].addmm_(upper[start:end, end:].T, errors, alpha=-1)
    return w.T


def sweep_factor(h: Tensor) -> Tensor:
    return torch.linalg.cholesky(inverse_of(h), upper=True)


def prune_groups(weight: Tensor, upper: Tensor, pattern: Settings) -> Tensor:
    of, diagonal = pattern["of"], upper.diagonal()[:, None]
    kept = torch.empty(0)

    def settle(w: Tensor, j: int) -> Tensor:
        nonlocal kept
        if j % of == 0:
            kept = keep_largest((w[j : j + of] / diagonal[j : j + of]).abs().T, pattern)
        return w[j] * kept[:, j % of]

    return sweep(weight, upper, settle)


def sparsegpt(weight: Tensor, gram: Tensor, settings: Settings) -> Tensor:
    return prune_groups(weight, sweep_factor(damped(gram)), settings["pattern"])


def gptq(weight: Tensor, gram: Tensor, settings: Settings) -> Tensor:
    top = 2 ** settings["bits"] - 1
    low, high = weight.amin(1).clamp(max=0), weight.amax(1).clamp(min=0)
    scale = (high - low) / top
    zero = (-low / scale).round()

    def settle(w: Tensor, j: int) -> Tensor:
        return (w[j] / scale).round_().add_(zero).clamp_(0, top).sub_(zero).mul_(scale)

    return sweep(weight, sweep_factor(damped(gram)), settle)


def armor(weight: Tensor, gram: Tensor, settings: Settings) -> Tensor:
    size, keep, of = settings["blockSize"], settings["pattern"]["keep"], settings["pattern"]["of"]
    assert keep == 2
    rows, cols = weight.shape
    down, across = rows // size, cols // size
    column_norms = weight.norm(dim=0) + 1e-5
    row_norms = (weight / column_norms).norm(dim=1, keepdim=True) + 1e-5
    target, d = weight / column_norms / row_norms, gram.diagonal() / gram.diagonal().mean()
    mask = keep_largest(target**2 * d, settings["pattern"]).float()
    a, b, core = torch.eye(size).repeat(down, 1, 1), torch.eye(size).repeat(across, 1, 1), target * mask
    scale = 2 / float((target**2 * d).sum())
    adam = torch.optim.Adam([a, b, core], lr=settings["learningRate"], fused=True)

    def block_rows(x: Tensor) -> Tensor:
        return x.view(down, size, cols)

    def block_columns(x: Tensor) -> Tensor:
        return x.view(rows, across, size).transpose(0, 1)

    def left(blocks: Tensor, x: Tensor) -> Tensor:
        return torch.bmm(blocks, block_rows(x)).view(rows, cols)

    def right(x: Tensor, blocks: Tensor) -> Tensor:
        return torch.bmm(block_columns(x), blocks).transpose(0, 1).reshape(rows, cols)

    def chain() -> tuple[Tensor, Tensor, Tensor, Tensor]:
        u = right(core, b)
        e = left(a, u).sub_(target).mul_(d)
        f = left(a.mT, e)
        return u, e, f, right(f, b.mT)

    supports = torch.tensor(list(combinations(range(of), keep)))
    tiles = torch.arange(down * across)
    i, j = tiles // across, tiles % across
    for _ in range(settings["iterations"]):
        u, e, f, z = chain()
        a.grad = torch.bmm(block_rows(e), block_rows(u).mT) * scale
        b.grad = torch.bmm(block_columns(core).mT, block_columns(f)) * scale
        core.grad = z.mul_(mask).mul_(scale)
        adam.step()
        core.mul_(mask)

        # One group of each tile, drawn by its gradient's L1 norm, gets its best support and values.
        z = chain()[3]
        scores = (z.abs().view(-1, of) @ torch.ones(of)).view(down, size, across, -1).transpose(1, 2)
        sums = scores.reshape(len(tiles), -1).cumsum(1)
        group = torch.searchsorted(sums, torch.rand(len(tiles), 1) * sums[:, -1:])[:, 0]
        p, g = group * of // size, (group * of % size)[:, None] + torch.arange(of)
        at = ((i * size + p)[:, None], j[:, None] * size + g)
        a2 = a.square().sum(1)[i, p][:, None]
        q = (b * d.view(across, 1, size) @ b.mT)[j[:, None, None], g[:, :, None], g[:, None, :]]
        v = a2 * (q * core[at][:, None]).sum(2) - z[at]
        # The 2 × 2 system of each support, by Cramer's rule.
        own, v = q[:, supports, supports] + 1e-9, v[:, supports]
        cross = q[:, supports[:, :1], supports[:, 1:]]
        values = (own.flip(2) * v - cross * v.flip(2)) / (own.prod(2, keepdim=True) - cross**2)
        best = (values * v).sum(2).argmax(1)
        blank = torch.zeros(len(tiles), of)
        core[at] = blank.scatter(1, supports[best], values[tiles, best] / (a2 + 1e-8))
        mask[at] = blank.scatter(1, supports[best], 1.0)
    return left(a, right(core, b)) * row_norms * column_norms


def alps(weight: Tensor, gram: Tensor, settings: Settings) -> Tensor:
    h = damped(gram)
    scales = h.diagonal().sqrt()
    a, dense = h / scales / scales[:, None], weight * scales
    c, first = dense @ a, keep_largest(dense.abs(), settings["pattern"])
    kept, checked = int(first.sum()), first
    d, v, rho, started, inverse = dense * first, torch.zeros_like(dense), 0.1, False, None
    for t in range(300):
        inverse = inverse_of(a + rho * torch.eye(len(a))) if inverse is None else inverse
        b = (c - v + rho * d) @ inverse
        z = b + v / rho
        mask = keep_largest(z.abs(), settings["pattern"])
        d = z * mask
        v += rho * (b - d)
        if t % 3 < 2:
            continue
        changed, checked, inverse = int((mask != checked).sum()), mask, None
        started = started or changed > 0.005 * kept
        if (started and changed == 0) or (t >= 30 and changed < 0.0003 * kept):
            break
        if started:
            rho *= 1.3 if changed > 0.1 * kept else 1.2 if changed > 0.005 * kept else 1.1
        else:
            d, v, rho = dense * first, torch.zeros_like(dense), rho / 5
    mask = keep_largest(b.abs(), settings["pattern"])
    b *= mask
    direction = residual = (c - b @ a) * mask
    for _ in range(10):
        product, before = direction @ a * mask, residual.square().sum(1, keepdim=True)
        step = (before / (direction * product).sum(1, keepdim=True)).nan_to_num(0, 0, 0)
        b, residual = b + step * direction, residual - step * product
        direction = residual + (residual.square().sum(1, keepdim=True) / before).nan_to_num(0, 0, 0) * direction
    return b / scales


def obc(weight: Tensor, gram: Tensor, settings: Settings) -> Tensor:
    h, cols = damped(gram, settings["damping"]), weight.shape[1]
    inverse, orders, losses = inverse_of(h), [], []
    # A few rows at a time, so that their inverses stay in cache.
    for w in weight.clone().split(8):
        c, each = inverse.repeat(len(w), 1, 1), torch.arange(len(w))
        closed, steps = torch.zeros_like(w, dtype=torch.bool), []
        for _ in range(cols):
            loss, p = (w**2 / c.diagonal(dim1=1, dim2=2)).masked_fill_(closed, torch.inf).min(1)
            row, pivot = c[each, p], c[each, p, p][:, None]
            w -= row * w[each, p][:, None] / pivot
            c.baddbmm_(row[:, :, None], (row / pivot)[:, None, :], alpha=-1)
            closed[each, p] = True
            steps.append((p, loss))
        orders.append(torch.stack([p for p, _ in steps], 1))
        losses.append(torch.stack([loss for _, loss in steps], 1))
    removed = (~keep_largest(torch.cat(losses), settings["pattern"])).sum(1)
    result = torch.zeros_like(weight)
    for row, goal, order, count in zip(result, weight @ h, torch.cat(orders), removed):
        kept = order[count:]
        row[kept] = torch.linalg.solve(h[kept][:, kept], goal[kept])
    return result


def hassle_free(weight: Tensor, gram: Tensor, settings: Settings) -> Tensor:
    h = damped(gram, 0.005, 0.005)
    # The low-rank step's rate is meant for an H of the size that 2 / sequences gives it; the layers have 32.
    scales, rank, cols = (h.diagonal() / 16).sqrt(), settings["rank"], weight.shape[1]
    c, upper = h / 16 / scales / scales[:, None], sweep_factor(h)
    b, a = torch.zeros(len(weight), rank), (2 * torch.rand(rank, cols) - 1) * (16 / rank / cols) ** 0.5 * scales
    best, least = weight, torch.inf
    for t in range(settings["iterations"]):
        sparse = prune_groups(weight - b @ a / scales, upper, settings["pattern"])
        pulled = (weight - sparse) * scales @ c
        adam = torch.optim.Adam([a, b], lr=1e-2 / (t + 10), fused=True)
        for _ in range(50):
            ac = a @ c
            b.grad, a.grad = b @ (ac @ a.T) - pulled @ a.T, b.T @ b @ ac - b.T @ pulled
            adam.step()
        result = sparse + b @ a / scales
        loss = float(((weight - result) @ h * (weight - result)).sum())
        best, least = (result, loss) if loss < least else (best, least)
    return best


def osscar(weight: Tensor, gram: Tensor, settings: Settings) -> Tensor:
    h, cols = damped(gram), weight.shape[1]
    k, v, gone = inverse_of(h), weight.clone(), torch.zeros(cols, dtype=torch.bool)
    count = cols - int(cols * (1 - settings["pattern"]["sparsity"]))
    for share in torch.arange(count).tensor_split(max(1, count // settings["groupsPerRound"])):
        costs = (v.square().sum(0) / k.diagonal()).masked_fill_(gone, torch.inf)
        cheapest = costs.topk(len(share), largest=False).indices
        f = torch.linalg.solve(k[cheapest][:, cheapest], k[cheapest])
        v.addmm_(v[:, cheapest], f, alpha=-1)
        k.addmm_(k[:, cheapest], f, alpha=-1)
        gone[cheapest] = True
    result = torch.zeros_like(weight)
    result[:, ~gone] = torch.cholesky_solve(h[~gone] @ weight.T, torch.linalg.cholesky(h[~gone][:, ~gone])).T
    return result


BASELINES = {f.__name__.replace("_", "-"): f for f in (sparsegpt, gptq, armor, alps, obc, hassle_free, osscar)}
