package upstream

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"time"
)

const (
	// stallTime is how long a server may answer nothing while a call waits. The Task SDK gives up after 5 s.
	stallTime = 4 * time.Second

	// maxFailures is how many calls in a row may get a 5xx, or lose their connection.
	maxFailures = 5

	restTime = 5 * time.Second
)

// A server is one address of an origin. This is the whole rule for choosing one:
//
//  1. A call goes to the awake server that has the least load. Equals take turns.
//  2. A server's load is its calls in flight. A call that fails counts for restTime longer. So
//     a worker's retry goes elsewhere, and a server that fails fast does not draw every call.
//  3. A server rests if it cannot be connected to, if a new connection ends with no answer, if it
//     answers nothing for stallTime while a call waits, or if it fails maxFailures calls in a row.
//  4. A resting server gets a call only when no awake one is left to try. If all rest, all share the calls.
//  5. After restTime the Pool probes a resting server. If that is answered, the server is due one call.
//  6. A server wakes when it answers a call with a status below 500. A call to a health route counts only as a probe.
type server struct {
	*origin
	addr netip.AddrPort
	idle idleConns

	state          state
	load, failures int
	lastTurn       uint64
	lastAnswer     time.Time
	restEnds       time.Time
	healthySince   time.Time // It has passed a probe then, and failed nothing since.
}

type state int

const (
	awake state = iota
	resting
	probed // It rests until the probe ends.
	due
)

// precedence is lower for the state whose server is chosen first.
var precedence = [...]int{due: 0, awake: 1, resting: 2, probed: 2}

// choose adds a call to the load of the best server that has not been tried. It returns nil if there is none.
func (p *Pool) choose(tried []*server) (best *server) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, o := range p.origins {
		for _, s := range o.servers {
			if !slices.Contains(tried, s) && (best == nil || s.isBetterThan(best)) {
				best = s
			}
		}
	}
	if best == nil {
		return nil
	}
	if best.state == due {
		best.state, best.restEnds = resting, time.Now().Add(restTime)
	}
	p.turn++
	best.load, best.lastTurn = best.load+1, p.turn
	return best
}

func (s *server) isBetterThan(other *server) bool {
	return cmp.Or(precedence[s.state]-precedence[other.state], s.load-other.load, cmp.Compare(s.lastTurn, other.lastTurn)) < 0
}

// rest, passProbe and isUp need the Pool's lock.
func (s *server) rest() {
	s.state, s.restEnds, s.healthySince = resting, time.Now().Add(restTime), time.Time{}
}

func (s *server) passProbe() {
	if s.state = due; s.healthySince.IsZero() {
		s.healthySince = time.Now()
	}
}

// isUp takes a probe's word if no call has come to test it.
func (s *server) isUp() bool {
	return s.state == awake || !s.healthySince.IsZero() && time.Since(s.healthySince) >= restTime
}

// connect finds or opens a connection for a call, or else takes the call off the load.
// It goes on when the worker has left, so a silent server is noticed too.
func (s *server) connect() (*conn, error) {
	if c := s.idle.take(); c != nil {
		return c, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), connectTimeout)
	defer cancel()
	defer time.AfterFunc(stallTime, s.noteStall).Stop()
	c, err := s.dial(ctx)
	if err != nil {
		s.pool.mu.Lock()
		s.rest()
		s.pool.mu.Unlock()
		s.release()
		s.unreachable.Inc()
		s.logFailure(noAnswer, err)
	}
	return c, err
}

// release takes a call off the server's load.
func (s *server) release() {
	s.pool.mu.Lock()
	defer s.pool.mu.Unlock()
	s.load--
}

var (
	errStalled = fmt.Errorf("the server has answered nothing for %s while a call waited", stallTime)
	errFailing = fmt.Errorf("%d calls in a row have failed", maxFailures)
)

// noteStall is told that a call has waited for stallTime. A server that has answered others meanwhile is only slow.
func (s *server) noteStall() {
	s.pool.mu.Lock()
	isSilent := time.Since(s.lastAnswer) >= stallTime
	if isSilent {
		s.rest()
	}
	s.pool.mu.Unlock()
	if isSilent {
		s.logFailure(noAnswer, errStalled)
	}
}

func (s *server) noteAnswer(status int, aboutHealth bool) {
	if status >= http.StatusInternalServerError {
		if s.fail(false) {
			s.logFailure("Airflow answers only with errors", fmt.Errorf("%w, the last with %d", errFailing, status))
		}
		return
	}
	s.pool.mu.Lock()
	s.load--
	woke := s.state != awake && !aboutHealth
	if !aboutHealth {
		s.state, s.failures, s.lastAnswer = awake, 0, time.Now()
	} else if s.state != awake {
		s.passProbe()
	}
	s.pool.mu.Unlock()
	if woke && s.pool.throttle.Allow("recovery of "+s.String()) {
		s.pool.log.Info("Airflow can be reached again", "upstream", s.url.String(), "address", s.addr.String())
	}
}

// noteAbandoned is told of a call whose worker left. That alone is no fault of the server, which may still be at work on the call.
func (s *server) noteAbandoned(serverWasSilent bool) {
	time.AfterFunc(restTime, s.release)
	if serverWasSilent {
		s.unanswered.Inc()
	}
}

// noteBreak is told of a call that got no whole answer. A new connection that ends with none is how TLS 1.3 rejects a client's certificate.
func (s *server) noteBreak(err error, onNewConnection bool) {
	s.fail(onNewConnection)
	s.unanswered.Inc()
	s.logFailure(noAnswer, err)
}

// fail counts a failed call, and reports whether the server now rests for it.
func (s *server) fail(restAtOnce bool) (rests bool) {
	time.AfterFunc(restTime, s.release)
	s.pool.mu.Lock()
	defer s.pool.mu.Unlock()
	s.failures++
	if rests = restAtOnce || s.failures >= maxFailures; rests {
		s.rest()
	}
	return rests
}

const noAnswer = "no answer from Airflow"

func (s *server) logFailure(message string, err error) {
	if s.pool.throttle.Allow("failure of " + s.String()) {
		s.pool.log.Error(message, "upstream", s.url.String(), "address", s.addr.String(), "error", err)
	}
}

func (s *server) String() string { return s.url.String() + " at " + s.addr.String() }
