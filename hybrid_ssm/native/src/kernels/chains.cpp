// The Kalman filter and smoother of independent target-directed chains, and their gradients.
//
// A lane is one chain, whose state is a position x and a velocity v. The model is in
// tasks/inversion/hybrid/chains.py. Each step has an adjoint, which turns the gradient `g` by its
// result into the gradients by its arguments.
#include "kernel.hpp"

namespace ssm {
namespace {

using V = Pack<double>;

// One frame's inputs, or the gradient by them. The observation y has the precision w = 1 / r.
struct Frame {
    V y, w, phi, target, q;
};

// A mean and a covariance. In a gradient, xv is the derivative by both off-diagonal elements.
struct Belief {
    V x, v, xx, xv, vv;
};

// A belief pushed through the dynamics; x_v is the old position's covariance with the new velocity.
struct Prediction {
    V stiffness, inertia, x_v, v_v;
    Belief next;

    Prediction(const Belief& s, const Frame& f)
        : stiffness((1 - f.phi) * (1 - f.phi)), inertia(f.phi * f.phi),
          x_v(inertia * s.xv - stiffness * s.xx), v_v(inertia * s.vv - stiffness * s.xv) {
        const V v = inertia * s.v - stiffness * (s.x - f.target),
                vv = inertia * v_v - stiffness * x_v + f.q;
        next = {s.x + v, v, s.xx + 2 * x_v + vv, x_v + vv, vv};
    }

    // The smoother also uses x_v and v_v, and gives the gradients by them.
    void adjoint(const Belief& s, const Frame& f, const Belief& g, V by_x_v, V by_v_v, Belief& by_s,
                 Frame& by_f) const {
        const V by_v = g.x + g.v, by_vv = g.xx + g.xv + g.vv;
        by_x_v += 2 * g.xx + g.xv - stiffness * by_vv;
        by_v_v += inertia * by_vv;
        const V by_inertia = by_v * s.v + by_vv * v_v + by_x_v * s.xv + by_v_v * s.vv;
        const V by_stiffness =
            by_v * (f.target - s.x) - by_vv * x_v - by_x_v * s.xx - by_v_v * s.xv;
        by_s.x += g.x - stiffness * by_v;
        by_s.v += inertia * by_v;
        by_s.xx += g.xx - stiffness * by_x_v;
        by_s.xv += inertia * by_x_v - stiffness * by_v_v;
        by_s.vv += inertia * by_v_v;
        by_f.phi += 2 * (f.phi * by_inertia - (1 - f.phi) * by_stiffness);
        by_f.target += stiffness * by_v;
        by_f.q += by_vv;
    }
};

// A prediction conditioned on the frame's observation. With S = xx + r the innovation's variance,
// `precision` is 1 / S and `shrinkage` is r / S.
struct Update {
    V shrinkage, precision, innovation;
    Belief result;

    Update(const Belief& p, const Frame& f)
        : shrinkage(1 / (1 + p.xx * f.w)), precision(shrinkage * f.w),
          innovation(f.y - p.x), result{p.x + p.xx * precision * innovation,
                                        p.v + p.xv * precision * innovation, p.xx * shrinkage,
                                        p.xv * shrinkage, p.vv - p.xv * p.xv * precision} {}

    Belief adjoint(const Belief& p, const Frame& f, const Belief& g, Frame& by_f) const {
        const V by_step = g.x * p.xx + g.v * p.xv,
                by_precision = by_step * innovation - g.vv * p.xv * p.xv;
        const V by_sum = -shrinkage * shrinkage * (g.xx * p.xx + g.xv * p.xv + by_precision * f.w);
        by_f.y += by_step * precision;
        by_f.w += by_precision * shrinkage + by_sum * p.xx;
        return {g.x - by_step * precision, g.v,
                g.x * precision * innovation + g.xx * shrinkage + by_sum * f.w,
                g.v * precision * innovation + g.xv * shrinkage - 2 * g.vv * p.xv * precision,
                g.vv};
    }
};

// The Rauch-Tung-Striebel step, with the gain G = [[a, b], [c, d]]. With D the later covariance
// less the predicted one, G D = [[ax, av], [cx, cv]].
struct Smoothing {
    Prediction step;
    V a, b, c, d, x, v, ax, av, cx, cv;
    Belief result;

    Smoothing(const Belief& s, const Frame& f, const Belief& later) : step(s, f) {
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

// One thread's work: packs of the chains of one sequence, in arrays (B, T, N).
class Pass {
    using Input = const Array<const double>;
    const Call& call;
    Input y = input("y"), r = input("r"), phi = input("phi"), target = input("target");
    Input q = input("q");
    const bool smooth = call.number("smooth") != 0;
    const Index T = y.shape[1], N = y.shape[2];
    Index b = 0, first = 0, count = 0;
    std::vector<Frame> frames, by_frames;
    std::vector<Belief> filtered, smoothed, by_filtered;

    Array<const double> input(const char* name) const { return call.array<const double>(name); }
    Array<double> output(const char* name) const { return call.array<double>(name); }

    V read(Input& array, Index t) const {
        if (!array) return V{};
        const double* source = array.at(b, t, first);
        if (count == lanes<V>) return load<V>(source);
        return generate<V>([&](int l) { return source[l < count ? l : 0]; });
    }

    void write(const Array<double>& array, Index t, V value) const {
        double* place = array.at(b, t, first);
        if (count == lanes<V>) return store(place, value);
        for (int l = 0; l < count; ++l) place[l] = get(value, l);
    }

    // A missing observation is one of no precision.
    Frame read_frame(Index t) const {
        const V value = read(y, t);
        return {value == value ? value : V{}, value == value ? 1 / read(r, t) : V{}, read(phi, t),
                read(target, t), read(q, t)};
    }

    Belief prior() const {
        const Frame& f = frames[0];
        return {f.target, V{}, splat<V>(1), V{}, (1 - f.phi) * (1 - f.phi)};
    }

public:
    explicit Pass(const Call& call) : call(call) {}

    Index packs() const { return (N + lanes<V> - 1) / lanes<V>; }
    Index jobs() const { return T ? y.shape[0] * packs() : 0; }

    void forward(Index job) {
        b = job / packs(), first = job % packs() * lanes<V>;
        count = std::min<Index>(lanes<V>, N - first);
        frames.resize(T), filtered.resize(T);
        for (Index t = 0; t < T; ++t) {
            const Frame& f = frames[t] = read_frame(t);
            filtered[t] = Update(t ? Prediction(filtered[t - 1], f).next : prior(), f).result;
        }
        smoothed = filtered;
        for (Index t = T - 2; smooth && t >= 0; --t)
            smoothed[t] = Smoothing(filtered[t], frames[t + 1], smoothed[t + 1]).result;
    }

    void write_moments() const {
        const auto means = output("means"), variances = output("variances");
        for (Index t = 0; t < T; ++t)
            write(means, t, smoothed[t].x), write(variances, t, smoothed[t].xx);
    }

    void backward() {
        Input by_means = call.optional<const double>("by_means");
        Input by_variances = call.optional<const double>("by_variances");
        const auto by_y = output("by_y"), by_r = output("by_r"), by_phi = output("by_phi");
        const auto by_target = output("by_target"), by_q = output("by_q");
        by_frames.assign(T, Frame{}), by_filtered.resize(T);
        Belief carried{};
        for (Index t = 0; t < T; ++t) {
            carried.x += read(by_means, t), carried.xx += read(by_variances, t);
            if (smooth && t + 1 < T)
                carried = Smoothing(filtered[t], frames[t + 1], smoothed[t + 1])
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
            write(by_y, t, by_f.y), write(by_r, t, -f.w * f.w * by_f.w);
            write(by_phi, t, by_f.phi), write(by_target, t, by_f.target), write(by_q, t, by_f.q);
        }
    }
};

} // namespace
} // namespace ssm

// The positions' means and variances.
KERNEL(chains) {
    call.parallel(ssm::Pass(call).jobs(), [&] {
        return [pass = ssm::Pass(call)](ssm::Index job) mutable {
            pass.forward(job);
            pass.write_moments();
        };
    });
}

// From the gradient by the moments to that by the inputs. Repeating the pass beats storing it.
KERNEL(chains_gradient) {
    call.parallel(ssm::Pass(call).jobs(), [&] {
        return [pass = ssm::Pass(call)](ssm::Index job) mutable {
            pass.forward(job);
            pass.backward();
        };
    });
}
