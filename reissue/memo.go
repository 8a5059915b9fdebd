package reissue

import (
	"crypto/sha256"
	"encoding/json"
	"sync"
	"sync/atomic"
	"time"

	"github.com/execauth/execauth/tiToken"
)

// maxSignings bounds each generation of a memo. Beyond it, tokens are signed and not kept.
const maxSignings = 4096

// A memo signs the same claims at most once a second. A signature can cost as much as 25
// verifications. Without the memo, a task could buy that much work with each request, and
// collect enough valid tokens to push other tasks' out of the validator's cache.
//
// A failure is shared only by the calls that waited for it, so a retry reaches the signer.
type memo struct {
	mu                sync.Mutex
	since             time.Time // when current began; each generation lasts a second
	current, previous map[[sha256.Size]byte]*signing
}

type signing struct {
	at     time.Time
	result func() (string, error)
	failed atomic.Bool
}

func (m *memo) do(claims tiToken.Claims, now time.Time, generate func(tiToken.Claims) (string, error)) (string, error) {
	text, err := json.Marshal(claims)
	if err != nil {
		return "", err
	}
	s := m.share(sha256.Sum256(text), &signing{at: now, result: sync.OnceValues(func() (string, error) { return generate(claims) })})
	fresh, err := s.result()
	s.failed.Store(err != nil)
	return fresh, err
}

// share returns a recent signing of key if there is one, and otherwise own.
func (m *memo) share(key [sha256.Size]byte, own *signing) *signing {
	recent := func(t time.Time) bool { return own.at.Sub(t).Abs() < time.Second }

	m.mu.Lock()
	defer m.mu.Unlock()
	if m.current == nil || !recent(m.since) {
		m.since, m.previous, m.current = own.at, m.current, map[[sha256.Size]byte]*signing{}
	}
	for _, s := range []*signing{m.current[key], m.previous[key]} {
		if s != nil && recent(s.at) && !s.failed.Load() {
			return s
		}
	}
	if len(m.current) < maxSignings {
		m.current[key] = own
	}
	return own
}
