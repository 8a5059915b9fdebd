package execution

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
)

// A Use is what [Config.Record] receives.
type Use struct {
	Caller policy.Caller

	// Access is zero for a request that no grant allows, such as one on an unknown route.
	Access policy.Access

	// Outcome is audit.Allowed, audit.WouldRefuse or audit.Refused. Err is the cause of the last two.
	// A granted access is Allowed even if its request is refused for another.
	Outcome audit.Outcome
	Err     error
}

// A decision holds one request to one policy.
type decision struct {
	api     *API
	request *http.Request
	policy  *policy.Policy
	caller  policy.Caller
	known   bool
}

// maxNamedCauses is how many missing grants and faults a refusal's body names.
const maxNamedCauses = 10

// judge refuses a request if one of its needs is denied or reserved, or is unmet and not excused.
// It judges every need, so that one refused call shows all that the caller lacks.
func (d *decision) judge(needs []need) *middleware.Refusal {
	var uses []Use
	var causes []error
	var event audit.Outcome
	var restriction *middleware.Refusal
	for _, n := range needs {
		err := n.fault
		if n.event != "" {
			event = n.event
			continue
		}
		if err == nil {
			err = d.policy.Check(d.caller, n.access)
			if refusal := d.restricted(n.access, err); refusal != nil {
				restriction = cmp.Or(restriction, refusal)
				continue
			}
		}
		if err != nil && !d.excuses(n) {
			causes = append(causes, err)
		}
		if !d.caller.Owns(n.access) {
			uses = append(uses, Use{d.caller, n.access, audit.Allowed, err})
		}
	}

	refusal := cmp.Or(restriction, refusalNaming(causes))
	for _, use := range uses {
		if use.Err != nil && refusal != nil {
			use.Outcome = audit.Refused
		} else if use.Err != nil {
			use.Outcome = audit.WouldRefuse
		}
		d.record(use)
	}
	if refusal == nil {
		d.api.cfg.Recorder.event(d.request, d.caller, event)
	}
	return refusal
}

// refusalNaming returns nil if there is no cause.
func refusalNaming(causes []error) *middleware.Refusal {
	if len(causes) == 0 {
		return nil
	}
	var named []string
	for _, cause := range causes[:min(len(causes), maxNamedCauses)] {
		named = append(named, cause.Error())
	}
	refusal := refusalFor(causes[0])
	refusal.Detail += ": " + strings.Join(named, "; ") // The Task SDK shows this in the task's log.
	return refusal
}

// excuses reports whether a request may pass although n, which is neither denied nor reserved, is unmet.
func (d *decision) excuses(n need) bool {
	switch {
	case n.blind && d.restrictsConnections():
		return false
	case d.api.cfg.CallerOf == nil, d.api.cfg.ReportOnly, n.byTrigger && !d.policy.ChecksTriggers():
		return true
	}
	return n.fault == nil && d.policy.OnReport(d.caller, time.Now())
}

// restrictsConnections asks about a name that is not plain, which could stand for any connection.
func (d *decision) restrictsConnections() bool {
	err := d.policy.Check(d.caller, policy.Access{Kind: policy.ReadConnections, Name: "?"})
	return err != nil && !isMissingGrant(err)
}

// restricted returns a refusal if err, the policy's verdict on access, comes from "deny" or "reserve".
func (d *decision) restricted(access policy.Access, err error) *middleware.Refusal {
	if err == nil || isMissingGrant(err) {
		return nil
	}
	refusal := refusalFor(err)
	if refusal.Reason == audit.Reserved { // The owner may yet grant it, so a review should show it.
		d.record(Use{d.caller, access, audit.Refused, refusal.Err})
	}
	refusal.Err = &restrictedError{access, refusal.Err}
	return refusal
}

// A restrictedError names the resource, which a request's path may not.
type restrictedError struct {
	access policy.Access
	cause  error
}

func (e *restrictedError) Error() string { return fmt.Sprintf("%v (%s)", e.cause, e.access.Kind) }
func (e *restrictedError) Unwrap() error { return e.cause }

func isMissingGrant(err error) bool { return err != nil && errors.As(err, new(*policy.MissingGrant)) }

func (d *decision) record(use Use) {
	cfg := &d.api.cfg
	if cfg.CallerOf == nil {
		return
	}
	if cfg.Record != nil {
		cfg.Record(d.request, use)
	}
	cfg.Recorder.use(d.request, use, d.known)
	if use.Outcome == audit.WouldRefuse {
		d.api.report(d.request, time.Now(), use.Outcome, refusalFor(use.Err))
	}
}
