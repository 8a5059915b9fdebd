// Package budget shares a fixed amount of something, such as memory, among tasks.
package budget

import "sync"

// A Budget lets no task, and no few tasks, starve the rest. A task gets what it asks for if:
//
//   - it then holds no more than PerTask,
//   - as much stays free as it takes, so large takers leave room for smaller ones, and
//   - it holds nothing yet, or half of Total stays free, so busy tasks leave room for quiet ones.
//
// A Budget is safe for concurrent use.
type Budget struct {
	Total, PerTask int

	mu   sync.Mutex
	used int
	held map[string]int // by task, and never zero
}

// Take reports whether task gets n more. If so, the caller must Return them.
func (b *Budget) Take(task string, n int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	held, left := b.held[task], b.Total-b.used-n
	if held+n > b.PerTask || left < n || held > 0 && left < b.Total/2 {
		return false
	}
	if b.held == nil {
		b.held = map[string]int{}
	}
	b.used, b.held[task] = b.used+n, held+n
	return true
}

// Return gives back what task took.
func (b *Budget) Return(task string, n int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.used -= n
	if left := b.held[task] - n; left > 0 {
		b.held[task] = left
	} else {
		delete(b.held, task)
	}
}
