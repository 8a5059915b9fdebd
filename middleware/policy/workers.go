package policy

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"slices"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
)

// CheckWorker returns nil if caller may run on the worker at the other end of conn, which
// is a request's TLS field. Only a client certificate that TLS has verified counts.
//
// A caller may run anywhere unless an entry for its Dag's id has "workers". It may then run
// only on the workers of the entries that apply to it. So a task neither gets free by coming from
// another bundle, nor gains that bundle's workers. If a file that has "reserve" names the
// caller's workers, no other file can add to them.
//
// The error is a *middleware.Refusal that wraps middleware.ErrForbidden.
func (p *Policy) CheckWorker(caller Caller, conn *tls.ConnectionState) error {
	allowed := p.granted.allowsWorker(caller, conn)
	for owner := range p.tiedByOwner.matching(caller.DagID) {
		if owner.someHolder(caller, func(*holder) bool { return true }) { // Otherwise the file gives this caller nothing to protect.
			allowed = allowed && owner.allowsWorker(caller, conn)
		}
	}
	if allowed {
		return nil
	}
	worker := "one with no verified certificate"
	if names := workerNames(conn); len(names) > 0 {
		worker = fmt.Sprintf("%.256q", names)
	}
	return &middleware.Refusal{
		Status: http.StatusForbidden, Detail: "The task may not run on this worker", Reason: audit.WrongWorker,
		Err: fmt.Errorf("%w: the workers of the Dag %q from the bundle %q do not include %s", middleware.ErrForbidden, caller.DagID, caller.Bundle, worker),
	}
}

func (s *grantSet) allowsWorker(caller Caller, conn *tls.ConnectionState) bool {
	for h := range s.forDag(caller.DagID) {
		if h.workers != nil {
			names := workerNames(conn)
			return s.someHolder(caller, func(h *holder) bool { return slices.ContainsFunc(names, h.workers.matches) })
		}
	}
	return true
}

// workerNames reads the common name only if there is no other, as RFC 6125, section 6.4.4, has it.
func workerNames(conn *tls.ConnectionState) []string {
	if conn == nil || len(conn.VerifiedChains) == 0 {
		return nil
	}
	cert := conn.VerifiedChains[0][0]
	names := slices.Clone(cert.DNSNames)
	for _, uri := range cert.URIs {
		names = append(names, uri.String())
	}
	if len(names) == 0 && cert.Subject.CommonName != "" {
		return []string{cert.Subject.CommonName}
	}
	return names
}
