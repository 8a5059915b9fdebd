package usage

import (
	"encoding/binary"
	"strconv"
	"strings"
	"time"

	"github.com/execauth/execauth/middleware/audit"
)

// A sighting is a use, with the time and the outcome of the last line that shows it.
type sighting struct {
	at time.Time
	use
}

// sightings holds each distinct use once. The key is one string, since
// a struct of many strings costs a cache miss for each of them.
type sightings struct {
	byKey map[string]*sighting
	key   []byte // of the last use that was looked for
}

func (s *sightings) find(u use) *sighting {
	s.key = strconv.AppendBool(strconv.AppendBool(s.key[:0], u.Callback), u.beforeRun)
	for _, part := range [...]string{u.DagID, u.Bundle, u.Kind, u.Name, u.URI, u.route} {
		s.key = append(binary.AppendUvarint(s.key, uint64(len(part))), part...)
	}
	return s.byKey[string(s.key)]
}

// of returns the sighting of u, and adds one with no time if need be.
func (s *sightings) of(u use) *sighting {
	last := s.find(u)
	if last == nil {
		last = &sighting{use: u.clone()}
		s.byKey[string(s.key)] = last
	}
	return last
}

func (s *sightings) note(u use, at time.Time) error {
	if last := s.of(u); !at.Before(last.at) {
		if last.at = at; last.outcome != u.outcome {
			last.outcome = audit.Outcome(strings.Clone(string(u.outcome)))
		}
	}
	return nil
}
