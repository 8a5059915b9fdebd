package main

import (
	"fmt"
	"log/slog"

	"github.com/execauth/execauth/examples/gateway/internal/reload"
	"github.com/execauth/execauth/middleware/policy"
)

// followPolicy loads -policy, so that it can be loaded again.
func (o options) followPolicy(_ *slog.Logger) (*reload.Followed[policy.Policy], error) {
	return reload.New("policy", o.policyFiles, o.parsePolicy)
}

// parsePolicy refuses a policy that a gateway with these flags could not enforce.
func (o options) parsePolicy(read []reload.File) (*policy.Policy, error) {
	files := make([]policy.File, len(read))
	for i, f := range read {
		files[i] = policy.File(f)
	}
	p, err := policy.Parse(files...)
	if err != nil {
		return nil, err
	}
	if err := o.checkSealed(p); err != nil {
		return nil, err
	}
	for _, e := range p.Entries() {
		if len(e.Workers) > 0 && o.clientCA == "" {
			return nil, fmt.Errorf(`%s:%d: "workers" needs -client-ca; without it no worker has a name`, e.File, e.Line)
		}
	}
	return p, nil
}

func (o options) checkSealed(p *policy.Policy) error {
	if err := p.CheckDenyOnly(); err != nil && len(o.sealKeys) == 0 {
		return fmt.Errorf("%w, which needs -seal-key; without it no task is held to its grants", err)
	}
	return nil
}
