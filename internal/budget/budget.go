// Package budget shares a fixed amount of something, such as memory, among tasks.
package budget

import "sync"

// A Budget lets no task, and no few tasks, starve the rest. A task gets what it asks for
// if all of this holds:
//
//   - The task then holds no more than PerTask.
//   - As much stays free as the task takes, so large takers leave room for smaller takers.
//   - The task holds nothing yet, or half of Total stays free. So busy tasks leave room for quiet tasks.
//
// A Budget is safe for concurrent use.
type Budget struct {
	Total, PerTask int

	mu   sync.Mutex
	used int
	held map[string]int // by task, and never zero
}

// Take reports whether task gets this further amount. If so, the caller must Return the amount.
func (b *Budget) Take(task string, amount int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	held, left := b.held[task], b.Total-b.used-amount
	if held+amount > b.PerTask || left < amount || held > 0 && left < b.Total/2 {
		return false
	}
	if b.held == nil {
		b.held = map[string]int{}
	}
	b.used, b.held[task] = b.used+amount, held+amount
	return true
}

// Return gives back what task took.
func (b *Budget) Return(task string, amount int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.used -= amount
	if left := b.held[task] - amount; left > 0 {
		b.held[task] = left
	} else {
		delete(b.held, task)
	}
}
