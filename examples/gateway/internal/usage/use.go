// Package usage reads the record of use that an execution.Recorder writes, and sets it
// beside a policy. docs/review.md describes it to operators.
package usage

import (
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
)

// A use is what one line of the record says.
type use struct {
	policy.Caller
	policy.Access // zero for a request that no grant allows

	outcome      audit.Outcome
	route, cause string // set only if Access is zero
	beforeRun    bool   // a worker made it with a bare token, and then started that token's task
}

// everyDagReads returns the use of a connection that Airflow's settings name.
func everyDagReads(id string) use {
	return use{Access: policy.Access{Kind: policy.ReadConnections, Name: id}, beforeRun: true}
}

func (u use) String() string {
	if u.Kind == "" {
		return fmt.Sprintf("%.100s: %.200s, since %.300s", nameOf(u.Caller), show(u.route), show(u.cause))
	}
	return fmt.Sprintf("%.100s: %.40s %.100s", nameOf(u.Caller), show(u.Kind), show(u.Name))
}

// asRefusal returns as much of u as a refusal's own line holds.
func (u use) asRefusal() use {
	u.Bundle, u.URI, u.beforeRun = "", "", false
	return u
}

// clone returns a use that does not keep a whole line in memory.
func (u use) clone() use {
	for _, s := range []*string{&u.DagID, &u.Bundle, &u.Kind, &u.Name, &u.URI, &u.route, &u.cause, (*string)(&u.outcome)} {
		*s = strings.Clone(*s)
	}
	return u
}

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
	for _, part := range [...]string{u.DagID, u.Bundle, u.Kind, u.Name, u.URI, u.route, u.cause} {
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
