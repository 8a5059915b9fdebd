package keys

import (
	"context"
	"sync"
	"time"
)

// A follower decides when keys are loaded again: at each poll, and when a token
// names a key that is not known. One load runs at a time.
type follower struct {
	pollInterval, retryInterval time.Duration
	load                        func(life context.Context) (ok bool)

	life    context.Context // ends with close
	stop    context.CancelFunc
	running sync.WaitGroup
	first   <-chan struct{} // closed when the first load has ended

	mu         sync.Mutex
	loading    chan struct{} // closed when the load under way ends; nil if there is none
	failed     bool          // whether the last load failed
	quietUntil time.Time     // until then, tokens cause no load
}

// start begins the first load, and the polling.
func (f *follower) start(poll, retry time.Duration, load func(context.Context) bool) {
	f.pollInterval, f.retryInterval, f.load = poll, retry, load
	f.life, f.stop = context.WithCancel(context.Background())
	f.first = f.refresh(false)
	f.running.Go(f.poll)
}

func (f *follower) close() {
	f.mu.Lock()
	f.stop()
	f.mu.Unlock()
	f.running.Wait()
}

func (f *follower) poll() {
	for load := f.first; load != nil; load = f.refresh(false) {
		<-load
		select {
		case <-time.After(f.pause()):
		case <-f.life.Done():
		}
	}
}

func (f *follower) pause() time.Duration {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.failed {
		return min(f.pollInterval, f.retryInterval)
	}
	return f.pollInterval
}

// refresh starts a load or joins the one under way, and returns a channel that
// closes when it ends. It returns nil after close, and when a token asks too soon.
func (f *follower) refresh(forToken bool) <-chan struct{} {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.loading != nil {
		return f.loading
	}
	if f.life.Err() != nil || forToken && time.Now().Before(f.quietUntil) {
		return nil
	}

	f.loading = make(chan struct{})
	f.running.Go(func() {
		ok := f.load(f.life)

		f.mu.Lock()
		defer f.mu.Unlock()
		if f.failed = !ok; forToken || f.failed {
			f.quietUntil = time.Now().Add(f.retryInterval)
		}
		close(f.loading)
		f.loading = nil
	})
	return f.loading
}

// loadNow waits for a load that began after the call. It returns false after close.
func (f *follower) loadNow() bool {
	for range 2 { // The first may have been under way already.
		if load := f.refresh(false); load != nil {
			<-load
		}
	}
	return f.life.Err() == nil
}

// seek loads set again if that could make id known, and waits until ctx ends.
func (f *follower) seek(ctx context.Context, set func() *index, id, algorithm string) error {
	// Twice, since a poll that is already under way may predate the key.
	for range 2 {
		if !set().couldGain(id, algorithm) {
			return nil
		}
		if err := await(ctx, f.refresh(true)); err != nil {
			return err
		}
	}
	return nil
}

func await(ctx context.Context, load <-chan struct{}) error {
	if load == nil {
		return nil
	}
	select {
	case <-load:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
