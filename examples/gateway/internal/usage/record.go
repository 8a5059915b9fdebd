// Package usage keeps a record of what each Dag uses in the gateway's log, reads such
// logs back, and sets them beside a policy. docs/review.md describes it to operators.
package usage

import (
	"context"
	"fmt"
	"hash/maphash"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/reissue/seal"
	"github.com/execauth/execauth/route/execution"
	"github.com/execauth/execauth/tiToken"
)

const (
	// AccessMessage is the message of the line that the gateway logs for a single access.
	AccessMessage = "dag access"

	// recordMessage is the message of every line of the record.
	recordMessage = "dag use"
)

// These are the outcomes of the record's lines that are not about an access.
const (
	started       audit.Outcome = "started"        // a task of the Dag
	dropped       audit.Outcome = "dropped"        // the Dag's further uses on that day
	remoteLogging audit.Outcome = "remote_logging" // the resource is [logging] remote_log_conn_id
)

const readConnections = "connections:read"

// These bound one day's record. Airflow names the Dag, so a task can spend only its own Dag's allowance.
const (
	usesPerDag      = 2000
	nameBytesPerDag = 256 << 10
	usesInAll       = 500_000
	usesAssured     = 100 // for each Dag, even beyond usesInAll
)

// A use is what the record holds once a day.
type use struct {
	policy.Caller
	policy.Access // zero for a request that no grant allows

	outcome   audit.Outcome
	route     string // set only if Access is zero
	beforeRun bool   // a worker made it with a bare token, and then started that token's task
}

// An account has an allowance of its own, so that a Dag's many granted names do not hide the one that it lacks.
type account struct {
	policy.Caller
	outcome audit.Outcome
}

type spending struct{ uses, nameBytes int }

// A Recorder logs each distinct use when it first sees it on a day, in UTC. It is safe for concurrent use.
type Recorder struct {
	log        *slog.Logger
	remoteLogs string
	seed       maphash.Seed

	mu    sync.Mutex
	early earlyReads
	day   int64
	seen  map[uint64]struct{} // hashes, so that a long name costs no memory; no task knows the seed
	spent map[account]spending
}

// NewRecorder returns a Recorder. remoteLogs is [logging] remote_log_conn_id, or "".
func NewRecorder(log *slog.Logger, remoteLogs string) *Recorder {
	return &Recorder{log: log, remoteLogs: remoteLogs, seed: maphash.MakeSeed(), early: newEarlyReads()}
}

// Use is for [execution.Config.Record].
func (r *Recorder) Use(req *http.Request, made execution.Use) {
	u := use{Caller: made.Caller, Access: made.Access, outcome: made.Outcome}
	var cause error
	if u.Kind == "" {
		u.route, cause = req.Pattern, made.Err
	}
	if u.Caller == (policy.Caller{}) {
		_, sealed := seal.FromContext(req.Context())
		r.mu.Lock()
		r.early.note(taskOf(req), u, !sealed)
		r.mu.Unlock()
	}
	r.add(req.Context(), u, cause)
}

// Started notes that run, a call to /run, has started a task of the caller's Dag.
func (r *Recorder) Started(run *http.Request, caller policy.Caller) {
	r.mu.Lock()
	reads := r.early.take(taskOf(run))
	r.mu.Unlock()
	for _, u := range append(reads, use{Caller: caller, outcome: started}) {
		r.add(run.Context(), u, nil)
	}
}

func taskOf(r *http.Request) string {
	if tok, ok := tiToken.FromContext(r.Context()); ok {
		return tok.Subject()
	}
	return ""
}

var errAllowanceSpent = fmt.Errorf("too many distinct uses (the limit is %d a day), so today's record of this caller is incomplete", usesPerDag)

func (r *Recorder) add(ctx context.Context, u use, cause error) {
	r.mu.Lock()
	newDay := r.turnDay()
	isNew := !r.has(u)
	if isNew && !r.afford(u) {
		u, cause = use{Caller: u.Caller, outcome: dropped}, errAllowanceSpent
		isNew = !r.has(u)
	}
	if isNew {
		r.seen[maphash.Comparable(r.seed, u)] = struct{}{}
	}
	r.mu.Unlock()

	if newDay && r.remoteLogs != "" { // Each day, since old logs are thrown away.
		r.write(ctx, use{Access: policy.Access{Kind: readConnections, Name: r.remoteLogs}, outcome: remoteLogging}, nil)
	}
	if isNew {
		r.write(ctx, u, cause)
	}
}

func (r *Recorder) turnDay() (turned bool) {
	today := time.Now().Unix() / (24 * 60 * 60)
	if today == r.day {
		return false
	}
	r.day, r.seen, r.spent = today, map[uint64]struct{}{}, map[account]spending{}
	return true
}

func (r *Recorder) has(u use) bool {
	_, ok := r.seen[maphash.Comparable(r.seed, u)]
	return ok
}

// afford charges u to its account, unless that would overdraw it.
func (r *Recorder) afford(u use) bool {
	from := account{u.Caller, u.outcome}
	s := r.spent[from]
	s.uses, s.nameBytes = s.uses+1, s.nameBytes+len(u.Name)+len(u.URI)
	if s.uses > usesPerDag || s.nameBytes > nameBytesPerDag || s.uses > usesAssured && len(r.seen) >= usesInAll {
		return false
	}
	r.spent[from] = s
	return true
}

func (r *Recorder) write(ctx context.Context, u use, cause error) {
	var attrs []slog.Attr
	for _, field := range [][2]string{{"dag", u.DagID}, {"bundle", u.Bundle}, {"grant", u.Kind}, {"resource", u.Name}, {"uri", u.URI}, {"route", u.route}} {
		if field[1] != "" {
			attrs = append(attrs, slog.String(field[0], field[1]))
		}
	}
	if u.Callback {
		attrs = append(attrs, slog.Bool("callback", true))
	}
	if u.beforeRun {
		attrs = append(attrs, slog.Bool("before_run", true))
	}
	if cause != nil {
		attrs = append(attrs, slog.String("error", fmt.Sprintf("%.200s", cause)))
	}
	level := slog.LevelInfo
	if u.outcome == dropped {
		level = slog.LevelWarn
	}
	// The outcome comes last, so that a reader can tell a line that was cut short.
	r.log.LogAttrs(ctx, level, recordMessage, append(attrs, slog.String("outcome", string(u.outcome)))...)
}
