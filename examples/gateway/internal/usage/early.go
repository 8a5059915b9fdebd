package usage

import (
	"slices"
	"strings"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/execauth/execauth/middleware/policy"
)

// These bound [earlyReads]. Airflow stores no connection id of over 250 characters.
const (
	maxEarlyTasks    = 1024
	maxEarlyPerTask  = 8
	maxEarlyNameSize = 1000
)

// earlyReads does for a log with no record of use what execution.Recorder does as it writes one. It tells
// apart the two callers that read a connection with a bare token. Before Airflow 3.2,
// a worker reads the connection for remote logs, and then calls /run: every Dag needs that connection.
// A task that began before sealing reads its own secrets, and then makes some other call.
type earlyReads struct {
	byTask *simplelru.LRU[string, []use]
}

func newEarlyReads() earlyReads {
	byTask, _ := simplelru.NewLRU[string, []use](maxEarlyTasks, nil) // The size is valid.
	return earlyReads{byTask}
}

// note takes each use by a task whose Dag is not known.
func (e earlyReads) note(task string, u use, bare bool) {
	if !bare || u.Kind != policy.ReadConnections {
		e.byTask.Remove(task) // It is running already.
		return
	}
	u.beforeRun = true
	if reads, _ := e.byTask.Get(task); len(reads) < maxEarlyPerTask && len(u.Name) <= maxEarlyNameSize && !slices.Contains(reads, u) {
		e.byTask.Add(strings.Clone(task), append(reads, u.clone()))
	}
}

// take returns what was read for a task that has now started.
func (e earlyReads) take(task string) []use {
	reads, _ := e.byTask.Peek(task)
	e.byTask.Remove(task)
	return reads
}

// undecided returns the reads of the tasks that have done nothing since.
func (e earlyReads) undecided() []use { return slices.Concat(e.byTask.Values()...) }
