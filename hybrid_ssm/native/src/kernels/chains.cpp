// The Kalman filter and smoother of independent target-directed chains, and their gradients.
//
// A lane is one chain, whose state is a position x and a velocity v; tasks/inversion/hybrid/chains.py has the
// model. Each step has an adjoint, which turns the gradient `g` by its result into the gradients by
// its arguments.
#include "kernel.hpp"

namespace ssm {
namespace {

using V = Pack<double>;

// One frame's inputs, or the gradient by them. The evidence y has the precision w.
struct Frame {
    V y, w, phi, target, q;
};

// A mean and a covariance. In a gradient, xv is the derivative by both off-diagonal elements.
struct Belief {
    V x, v, xx, xv, vv;
};

// A belief pushed through the dynamics; x_v is the old position's covariance with the new velocity.
struct Prediction {
    V pull, keep, x_v, v_v;
    Belief next;

    Prediction(const Belief& s, const Frame& f)
        : pull((1 - f.phi) * (1 - f.phi)), keep(f.phi * f.phi), x_v(keep * s.xv - pull * s.xx),
          v_v(keep * s.vv - pull * s.xv) {
        const V v = keep * s.v - pull * (s.x - f.target), vv = keep * v_v - pull * x_v + f.q;
        next = {s.x + v, v, s.xx + 2 * x_v + vv, x_v + vv, vv};
    }

    // The smoother also uses x_v and v_v, and gives the gradients by them.
    void adjoint(const Belief& s, const Frame& f, const Belief& g, V by_x_v, V by_v_v, Belief& by_s,
                 Frame& by_f) const {
        const V by_v = g.x + g.v, by_vv = g.xx + g.xv + g.vv;
        by_x_v += 2 * g.xx + g.xv - pull * by_vv;
        by_v_v += keep * by_vv;
        const V by_keep = by_v * s.v + by_vv * v_v + by_x_v * s.xv + by_v_v * s.vv;
        const V by_pull = by_v * (f.target - s.x) - by_vv * x_v - by_x_v * s.xx - by_v_v * s.xv;
        by_s.x += g.x - pull * by_v;
        by_s.v += keep * by_v;
        by_s.xx += g.xx - pull * by_x_v;
        by_s.xv += keep * by_x_v - pull * by_v_v;
        by_s.vv += keep * by_v_v;
        by_f.phi += 2 * (f.phi * by_keep - (1 - f.phi) * by_pull);
        by_f.target += pull * by_v;
        by_f.q += by_vv;
    }
};

// A prediction conditioned on the frame's evidence.
struct Update {
    V kept, weight, gap;
    Belief result;

    Update(const Belief& p, const Frame& f)
        : kept(1 / (1 + p.xx * f.w)), weight(kept * f.w),
          gap(f.y - p.x), result{p.x + p.xx * weight * gap, p.v + p.xv * weight * gap, p.xx * kept,
                                 p.xv * kept, p.vv - p.xv * p.xv * weight} {}

    Belief adjoint(const Belief& p, const Frame& f, const Belief& g, Frame& by_f) const {
        const V by_step = g.x * p.xx + g.v * p.xv, by_weight = by_step * gap - g.vv * p.xv * p.xv;
        const V by_sum = -kept * kept * (g.xx * p.xx + g.xv * p.xv + by_weight * f.w);
        by_f.y += by_step * weight;
        by_f.w += by_weight * kept + by_sum * p.xx;
        return {g.x - by_step * weight, g.v, g.x * weight * gap + g.xx * kept + by_sum * f.w,
                g.v * weight * gap + g.xv * kept - 2 * g.vv * p.xv * weight, g.vv};
    }
};

// The Rauch-Tung-Striebel step, with the gain G = [[a, b], [c, d]]. With D the later covariance
// less the predicted one, G D = [[ax, av], [cx, cv]].
struct Revision {
    Prediction step;
    V a, b, c, d, x, v, ax, av, cx, cv;
    Belief result;

    Revision(const Belief& s, const Frame& f, const Belief& later) : step(s, f) {
        const Belief& p = step.next;
        a = s.xx + step.x_v, b = step.x_v, c = s.xv + step.v_v, d = step.v_v;
        divide(a, b), divide(c, d);
        x = later.x - p.x, v = later.v - p.v;
        const V xx = later.xx - p.xx, xv = later.xv - p.xv, vv = later.vv - p.vv;
        ax = a * xx + b * xv, av = a * xv + b * vv, cx = c * xx + d * xv, cv = c * xv + d * vv;
        result = {s.x + a * x + b * v, s.v + c * x + d * v, s.xx + a * ax + b * av,
                  s.xv + c * ax + d * av, s.vv + c * cx + d * cv};
    }

    // Multiply a row by the inverse of the predicted covariance.
    void divide(V& first, V& second) const {
        const Belief& p = step.next;
        const V inverse = 1 / p.xx, slope = p.xv * inverse;
        second = (second - slope * first) / (p.vv - slope * p.xv);
        first = first * inverse - slope * second;
    }

    // Returns the gradient by `later`.
    Belief adjoint(const Belief& s, const Frame& f, const Belief& g, Belief& by_s,
                   Frame& by_f) const {
        const Belief by_later{a * g.x + c * g.v, b * g.x + d * g.v,
                              g.xx * a * a + g.xv * a * c + g.vv * c * c,
                              2 * g.xx * a * b + g.xv * (a * d + b * c) + 2 * g.vv * c * d,
                              g.xx * b * b + g.xv * b * d + g.vv * d * d};
        // The gradient by the gain, and then by the covariance of the old state with the new.
        V A = g.x * x + 2 * g.xx * ax + g.xv * cx, B = g.x * v + 2 * g.xx * av + g.xv * cv;
        V C = g.v * x + 2 * g.vv * cx + g.xv * ax, D = g.v * v + 2 * g.vv * cv + g.xv * av;
        divide(A, B), divide(C, D);
        const Belief by_next{-by_later.x, -by_later.v, -by_later.xx - a * A - c * C,
                             -by_later.xv - a * B - b * A - c * D - d * C,
                             -by_later.vv - b * B - d * D};
        by_s = {g.x, g.v, g.xx + A, g.xv + C, g.vv};
        step.adjoint(s, f, by_next, A + B, C + D, by_s, by_f);
        return by_later;
    }
};

// One thread's work: packs of the chains of one sequence, in arrays (quantity, B, T, N).
class Pass {
    const Array<const double> inputs;
    const bool smooth;
    const Index T = inputs.shape[2], N = inputs.shape[3];
    Index b = 0, first = 0, count = 0;
    std::vector<Frame> frames, by_frames;
    std::vector<Belief> filtered, smoothed, by_filtered;

    V read(const Array<const double>& array, Index quantity, Index t) const {
        const double* source = array.at(quantity, b, t, first);
        if (count == lanes<V>) return load<V>(source);
        return generate<V>([&](int l) { return source[l < count ? l : 0]; });
    }

    void write(const Array<double>& array, Index t, std::initializer_list<V> values) const {
        Index quantity = 0;
        for (const V& value : values) {
            double* target = array.at(quantity++, b, t, first);
            if (count == lanes<V>) store(target, value);
            else
                for (int l = 0; l < count; ++l) target[l] = get(value, l);
        }
    }

    Belief prior() const {
        const Frame& f = frames[0];
        return {f.target, V{}, splat<V>(1), V{}, (1 - f.phi) * (1 - f.phi)};
    }

public:
    explicit Pass(const Call& call)
        : inputs(call.array<const double>("inputs")), smooth(call.number("smooth") != 0) {}

    Index packs() const { return (N + lanes<V> - 1) / lanes<V>; }
    Index jobs() const { return T ? inputs.shape[1] * packs() : 0; }

    void forward(Index job) {
        b = job / packs(), first = job % packs() * lanes<V>;
        count = std::min<Index>(lanes<V>, N - first);
        frames.resize(T), filtered.resize(T);
        for (Index t = 0; t < T; ++t) {
            const Frame& f =
                frames[t] = {read(inputs, 0, t), read(inputs, 1, t), read(inputs, 2, t),
                             read(inputs, 3, t), read(inputs, 4, t)};
            filtered[t] = Update(t ? Prediction(filtered[t - 1], f).next : prior(), f).result;
        }
        smoothed = filtered;
        for (Index t = T - 2; smooth && t >= 0; --t)
            smoothed[t] = Revision(filtered[t], frames[t + 1], smoothed[t + 1]).result;
    }

    void write_moments(const Array<double>& moments) const {
        for (Index t = 0; t < T; ++t) write(moments, t, {smoothed[t].x, smoothed[t].xx});
    }

    void backward(const Array<const double>& by_moments, const Array<double>& by_inputs) {
        by_frames.assign(T, Frame{}), by_filtered.resize(T);
        Belief carried{};
        for (Index t = 0; t < T; ++t) {
            carried.x += read(by_moments, 0, t), carried.xx += read(by_moments, 1, t);
            if (smooth && t + 1 < T)
                carried = Revision(filtered[t], frames[t + 1], smoothed[t + 1])
                              .adjoint(filtered[t], frames[t + 1], carried, by_filtered[t],
                                       by_frames[t + 1]);
            else by_filtered[t] = std::exchange(carried, Belief{});
        }
        for (Index t = T - 1; t >= 0; --t) {
            const Frame& f = frames[t];
            Frame& by_f = by_frames[t];
            if (t) {
                const Prediction step(filtered[t - 1], f);
                const Belief g = Update(step.next, f).adjoint(step.next, f, by_filtered[t], by_f);
                step.adjoint(filtered[t - 1], f, g, V{}, V{}, by_filtered[t - 1], by_f);
            } else {
                const Belief g = Update(prior(), f).adjoint(prior(), f, by_filtered[t], by_f);
                by_f.target += g.x, by_f.phi -= 2 * (1 - f.phi) * g.vv;
            }
            write(by_inputs, t, {by_f.y, by_f.w, by_f.phi, by_f.target, by_f.q});
        }
    }
};

} // namespace
} // namespace ssm

// From inputs (5, B, T, N) to moments (2, B, T, N): the positions' means and variances.
KERNEL(chains) {
    const auto moments = call.array<double>("moments");
    call.parallel(ssm::Pass(call).jobs(), [&] {
        return [&, pass = ssm::Pass(call)](ssm::Index job) mutable {
            pass.forward(job);
            pass.write_moments(moments);
        };
    });
}

// From the gradient by the moments to that by the inputs. Repeating the pass beats storing it.
KERNEL(chains_backward) {
    const auto by_moments = call.array<const double>("by_moments");
    const auto by_inputs = call.array<double>("by_inputs");
    call.parallel(ssm::Pass(call).jobs(), [&] {
        return [&, pass = ssm::Pass(call)](ssm::Index job) mutable {
            pass.forward(job);
            pass.backward(by_moments, by_inputs);
        };
    });
}
