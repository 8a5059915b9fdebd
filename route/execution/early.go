package execution

import (
	"slices"
	"strings"
	"sync"

	"github.com/execauth/execauth/middleware/policy"
)

// These bound [earlyReads]. Airflow stores no connection id of over 250 characters.
const (
	maxEarlyTasks    = 1024
	maxEarlyPerTask  = 8
	maxEarlyNameSize = 1000
)

// earlyReads tells apart the two callers that read a connection with a bare token. Before Airflow 3.2,
// a worker reads the connection for remote logs, and then calls /run: every Dag needs that connection.
// A task that began before sealing reads its own secrets, and then makes some other call.
type earlyReads struct {
	mu     sync.Mutex
	byTask map[string][]line
}

// note takes each use by a task whose Dag is not known.
func (e *earlyReads) note(task string, l line, bare bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if !bare || l.Kind != policy.ReadConnections {
		delete(e.byTask, task) // It is running already.
		return
	}
	if e.byTask == nil || len(e.byTask) >= maxEarlyTasks { // The next worker to start makes the same reads.
		e.byTask = map[string][]line{}
	}
	if l.beforeRun = true; len(e.byTask[task]) < maxEarlyPerTask && len(l.Name) <= maxEarlyNameSize && !slices.Contains(e.byTask[task], l) {
		l.Name = strings.Clone(l.Name) // It may be part of a long request.
		e.byTask[task] = append(e.byTask[task], l)
	}
}

// take returns what was read for a task that has now started.
func (e *earlyReads) take(task string) []line {
	e.mu.Lock()
	defer e.mu.Unlock()
	defer delete(e.byTask, task)
	return e.byTask[task]
}
