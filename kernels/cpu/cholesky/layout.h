// Where a supernodal Cholesky factor keeps its entries, and how its work is shared among threads.
//
// Supernode J has a run of columns, and a sorted list of rows that begins with those columns. Its
// panel is a column-major array of height by width, whose upper triangle has no meaning. Rows and
// columns are numbered in the postorder of elimination_tree.cpp, so descendants come first. Row
// numbers have 32 bits, and offsets into the lists and the panels have 64.
//
// Small subtrees are independent, and are dealt out to our threads. The supernodes above them, the
// top, are cut into slices of rows, which are dealt out in order and wait for what they need. No cut
// depends on the number of threads.
#pragma once

#include <algorithm>
#include <memory>
#include <numeric>
#include <vector>

#include "cpu/cholesky/blocks.h"
#include "cpu/kernels.h"
#include "cpu/pulse.h"

namespace mub::cholesky {

// Rough nanoseconds of a product, which serve only to balance threads and to report progress.
inline double product_work(double m, double n, double k) { return 30 + m * n * (0.5 + k / 25); }

// Zeroed memory, in huge pages if it is large.
template <class T>
struct Workspace {
    std::unique_ptr<T, void (*)(void*)> memory{nullptr, release};
    int64_t size = 0;

    T* at_least(int64_t wanted) {
        if (wanted > size) {
            size = std::max(wanted, size + size / 2);
            memory.reset(), memory.reset(static_cast<T*>(allocate(size * sizeof(T))));
        }
        return memory.get();
    }
};

struct Supernode {
    int begin, width, height, parent = -1;
    int64_t rows, values;  // the offsets of its list of rows and of its panel
    bool top = false;

    int64_t size() const { return int64_t(width) * height; }
    double work() const { return product_work(height, width, width); }
    // The first slice has the whole triangle, since no panel is wider than 256.
    int slices() const { return top ? (height - 1) / 512 + 1 : 1; }
    int slice_begin(int64_t s) const { return int(height * s / slices()); }
};

// Rows `begin` to `end` in the list of supernode `node`.
struct Slice {
    int node, begin, end;
};

struct Layout {
    int n;
    std::vector<int> order, place, owner, rows;  // `owner` has each column's supernode
    std::vector<Supernode> nodes;
    // An update is a slice whose rows are columns of one later supernode, J. Those of J are from
    // update_starts[J] to update_starts[J + 1]: first the subtrees' and then the top's, each in order.
    std::vector<Slice> updates;
    std::vector<int64_t> update_starts;
    std::vector<Slice> top;
    std::vector<std::pair<int, int>> forests;  // runs of supernodes that are whole subtrees
    std::vector<std::pair<int, int>> tasks;    // runs of slices in `top`
    int64_t stored = 0, in_top = 0;  // the numbers in all panels, and in the top's
    double work = 0;

    Layout(In<int> indptr, In<int> indices, In<int> given, In<int> begins, In<int> heights)
        : n(int(given.size())), order(given.data(), given.data() + n), place(n), owner(n), nodes(heights.size()) {
        require(indptr.size() == given.size() + 1 && begins.size() == heights.size() + 1 &&
                    begins.data()[heights.size()] == n,
                "the arrays' sizes do not fit together");
        for (int j = 0; j < n; ++j) place[order[j]] = j;
        int64_t listed = 0;
        for (int J = 0; J < count(); ++J) {
            Supernode& node = nodes[J];
            node.begin = begins.data()[J], node.width = begins.data()[J + 1] - node.begin;
            node.height = heights.data()[J], node.rows = listed, node.values = stored;
            require(node.height >= node.width && node.width <= 256, unsymmetric);
            listed += node.height, stored += node.size();
            std::fill_n(owner.begin() + node.begin, node.width, J);
        }
        rows.resize(listed);
        list_rows(indptr.data(), indices.data());
        plan_updates();
    }

    static constexpr const char* unsymmetric = "the pattern must be symmetric, and the one that was analysed";
    int count() const { return int(nodes.size()); }
    const int* rows_of(const Supernode& node) const { return rows.data() + node.rows; }

    double work_of(const Slice& update) const {
        const Supernode& source = nodes[update.node];
        return product_work(source.height - update.begin, update.end - update.begin, source.width);
    }

    // Calls visit(update, K) for each update that supernode J gives to another, K, from the last back.
    template <class Visit>
    void each_update(int J, const Visit& visit) const {
        const int width = nodes[J].width, *listed = rows_of(nodes[J]);
        for (int end = nodes[J].height, begin; end > width; end = begin) {
            const int K = owner[listed[end - 1]], first = nodes[K].begin;
            for (begin = end - 1; listed[begin - 1] >= first;) --begin;
            visit(Slice{J, begin, end}, K);
        }
    }

  private:
    // Row i is in each supernode on the paths from its entries in A up to its own. Taking the rows
    // in order leaves every list sorted.
    void list_rows(const int* starts, const int* columns) {
        struct Filling {
            int64_t next;
            int last_row, parent;
        };
        std::vector<Filling> lists(count());
        for (int J = 0; J < count(); ++J) lists[J] = {nodes[J].rows, -1, -1};
        std::vector<int> owner_by_row(n);
        for (int j = 0; j < n; ++j) owner_by_row[order[j]] = owner[j];
        Pulse pulse(1);
        const auto add = [&](Filling& list, int i) {
            require(list.next < int64_t(rows.size()), unsymmetric);
            rows[list.next++] = list.last_row = i;
        };
        for (int i = 0; i < n; ++i) {
            const int J = owner[i], begin = starts[order[i]], end = starts[order[i] + 1];
            add(lists[J], i);
            pulse.advance(0, 20.0 * (end - begin));
            if (i + 16 < n) __builtin_prefetch(starts + order[i + 16]), __builtin_prefetch(columns + starts[order[i + 8]]);
            for (int p = begin; p < end; ++p)
                for (int D = owner_by_row[columns[p]]; D < J && lists[D].last_row != i; D = lists[D].parent) {
                    if (lists[D].parent < 0) lists[D].parent = J;
                    add(lists[D], i);
                }
        }
        for (int J = 0; J < count(); ++J) {
            require(lists[J].next == nodes[J].rows + nodes[J].height, unsymmetric);
            nodes[J].parent = lists[J].parent;
        }
    }

    void plan_updates() {
        std::vector<double> below(count());  // the work in each subtree
        update_starts.resize(count() + 1);
        for (int J = 0; J < count(); ++J) {
            below[J] += nodes[J].work();
            each_update(J, [&](Slice update, int K) { below[J] += work_of(update), ++update_starts[K]; });
            (nodes[J].parent < 0 ? work : below[nodes[J].parent]) += below[J];
        }
        cut(below);
        std::partial_sum(update_starts.begin(), update_starts.end(), update_starts.begin());
        updates.resize(update_starts.back());
        for (const bool from_top : {true, false})
            for (int J = count() - 1; J >= 0; --J)
                if (nodes[J].top == from_top)
                    each_update(J, [&](Slice update, int K) { updates[--update_starts[K]] = update; });
    }

    // A subtree has a small share of the work, so that threads end together, and at most 0.1 s of it.
    // A task has at least 0.05 ms, so that a long path of tiny supernodes seldom changes threads.
    void cut(const std::vector<double>& below) {
        const double most = std::min(work / 12, 1e8);
        double in_forest = 0, in_task = INFINITY;
        for (int J = 0, begin = 0; J < count(); ++J) {
            Supernode& node = nodes[J];
            if ((node.top = below[J] > most)) {
                in_top += node.size(), begin = J + 1;
                for (int s = 0; s < node.slices(); ++s) {
                    if (in_task > 5e4) tasks.push_back({top.size(), top.size()}), in_task = 0;
                    top.push_back({J, node.slice_begin(s), node.slice_begin(s + 1)});
                    ++tasks.back().second, in_task += product_work(node.height, node.height, node.width);
                }
            } else if (node.parent < 0 || below[node.parent] > most) {
                in_forest += below[J];
                if (in_forest > most / 8 || J + 1 == count() || below[J + 1] > most)
                    forests.push_back({begin, J + 1}), begin = J + 1, in_forest = 0;
            }
        }
    }
};

// Counts each supernode's finished slices, for the threads that wait for them.
class Finished {
  public:
    explicit Finished(const Layout& layout) : nodes(layout.nodes), counts(nodes.size()) {}

    int lacks(int J) const { return nodes[J].slices() - counts[J].load(std::memory_order_acquire); }
    void add(int J) {
        if (nodes[J].slices() > 1) ++counts[J];
        else counts[J].store(1, std::memory_order_release);  // an increment would stall a path of tiny ones
    }

  private:
    const std::vector<Supernode>& nodes;
    std::vector<std::atomic<int>> counts;
};

// A factor is a layout, with the panels that the Python caller owns.
template <class T>
struct Panels {
    const Layout& layout;
    Dense<T> dense;
    T* values;
    int threads;
    // Null, unless A is a grounded Laplacian. Then it has two numbers for each column: the entry in
    // the ground's row, and the sum of the entries below the first slice.
    T* more_rows = nullptr;

    View<T> of(const Supernode& node) const { return {values + node.values, node.height}; }
    View<T> more(const Supernode& node) const { return {more_rows ? more_rows + 2 * int64_t(node.begin) : nullptr, 2}; }
};

}  // namespace mub::cholesky
