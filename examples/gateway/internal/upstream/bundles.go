package upstream

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	// maxDags is how many Dags' look-ups are remembered. Airflow names the Dags, and no task does.
	maxDags = 32 << 10

	// recentTime is how long a look-up counts as recent.
	recentTime = time.Minute
)

// Bundles lets the tasks of a Dag share look-ups of its bundle. A look-up goes on when the call that began it has ended.
type Bundles struct {
	ask func(authorization, dagID string) (string, error)

	mu   sync.Mutex
	dags *simplelru.LRU[string, *dagLookUps]
}

// dagLookUps are the last look-up that was begun for a Dag, and the newest that succeeded. Either may be nil.
type dagLookUps struct{ last, succeeded *LookUp }

// A LookUp is one question for a Dag's bundle.
type LookUp struct {
	began  time.Time
	done   chan struct{} // closed when bundle and err are set
	bundle string
	err    error
}

// NewBundles returns Bundles that ask as [Pool.Bundle] does.
func NewBundles(ask func(authorization, dagID string) (string, error)) *Bundles {
	dags, _ := simplelru.NewLRU[string, *dagLookUps](maxDags, nil) // The size is valid.
	return &Bundles{ask: ask, dags: dags}
}

// Since returns a look-up that began at earliest or later and has not failed, for a caller that cannot do without the bundle.
func (b *Bundles) Since(earliest time.Time, authorization, dagID string) *LookUp {
	return b.share(earliest, authorization, dagID, false)
}

// Recent returns a look-up that began within the last minute, even one that failed. So an Airflow that answers gets one look-up a minute.
func (b *Bundles) Recent(authorization, dagID string) *LookUp {
	return b.share(time.Now().Add(-recentTime), authorization, dagID, true)
}

// share begins a look-up unless one will do. One that has waited for stallTime will not, since its server may be frozen.
func (b *Bundles) share(earliest time.Time, authorization, dagID string, evenIfFailed bool) *LookUp {
	b.mu.Lock()
	defer b.mu.Unlock()
	dag, ok := b.dags.Get(dagID)
	if !ok {
		dag = new(dagLookUps)
		b.dags.Add(dagID, dag)
	}
	switch last := dag.last; {
	case dag.succeeded.isSince(earliest):
		return dag.succeeded
	case last.isSince(earliest) && last.isDone() && evenIfFailed:
		return last
	case last.isSince(earliest) && !last.isDone() && time.Since(last.began) < stallTime:
		return last
	}

	l := &LookUp{began: time.Now(), done: make(chan struct{})}
	dag.last = l
	go func() {
		bundle, err := b.ask(authorization, dagID)
		b.mu.Lock()
		defer b.mu.Unlock()
		if l.bundle, l.err = bundle, err; err == nil && !dag.succeeded.isSince(l.began) {
			dag.succeeded = l
		}
		close(l.done)
	}()
	return l
}

func (l *LookUp) isSince(earliest time.Time) bool { return l != nil && !l.began.Before(earliest) }

// ErrPending is the error of [LookUp.Wait] if Airflow has yet to answer.
var ErrPending = errors.New("the look-up of the Dag's bundle has not been answered yet")

// Wait returns the result, unless ctx ends or limit passes first.
func (l *LookUp) Wait(ctx context.Context, limit time.Duration) (bundle string, err error) {
	if !l.isDone() && limit > 0 {
		select {
		case <-l.done:
		case <-ctx.Done():
		case <-time.After(limit):
		}
	}
	if !l.isDone() {
		return "", ErrPending
	}
	return l.bundle, l.err
}

func (l *LookUp) isDone() bool {
	select {
	case <-l.done:
		return true
	default:
		return false
	}
}
