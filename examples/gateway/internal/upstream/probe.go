package upstream

import (
	"context"
	"io"
	"net/http"
	"time"
)

const probeTimeout = 10 * time.Second

// probeResting spares workers the calls that would find out whether a server is still frozen.
// It needs no call, so an idle gateway's metrics are true as well.
func (p *Pool) probeResting(ctx context.Context) {
	for tick := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		p.mu.Lock()
		for _, o := range p.origins {
			for _, s := range o.servers {
				if s.state == resting && time.Now().After(s.restEnds) {
					s.state = probed
					go s.probe(ctx)
				}
			}
		}
		p.mu.Unlock()
	}
}

func (s *server) probe(ctx context.Context) {
	answers := s.answersProbe(ctx)
	s.pool.mu.Lock()
	defer s.pool.mu.Unlock()
	switch {
	case s.state != probed: // A call has told more.
	case answers:
		s.passProbe()
	default:
		s.rest()
	}
}

func (s *server) answersProbe(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	c, err := s.dial(ctx)
	if err != nil {
		return false
	}
	resp, err := c.exchange(message{Request: s.pool.newGet(ctx, healthPath)}, func() {}, func(int, error) {})
	if err != nil {
		return false
	}
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, resp.Body)
	return err == nil && resp.StatusCode < http.StatusInternalServerError
}
