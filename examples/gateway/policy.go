package main

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/execauth/execauth/examples/gateway/internal/reload"
	"github.com/execauth/execauth/middleware/policy"
)

// followPolicy loads -policy, so that it can be loaded again.
func (o options) followPolicy(log *slog.Logger) (*reload.Followed[policy.Policy], error) {
	return reload.NewListed("policy", o.listPolicyFiles, func(files []reload.File) (*policy.Policy, error) {
		p, err := o.parsePolicy(files)
		if err == nil {
			_, skipped, _ := policy.Expand(o.policyFiles...) // They have just been listed.
			warnAboutPolicy(log, append(skipped, p.Warnings()...))
		}
		return p, err
	})
}

func (o options) listPolicyFiles() ([]string, error) {
	files, _, err := policy.Expand(o.policyFiles...)
	return files, err
}

func warnAboutPolicy(log *slog.Logger, warnings []string) {
	for _, warning := range warnings {
		log.Warn("check the policy", "warning", warning)
	}
}

// checkOnePathEach explains -policy teams/*.yaml, whose second file would be a stray argument, or be read as a log.
func (o options) checkOnePathEach() error {
	for _, name := range slices.Concat(o.learn, o.review, o.stray) {
		extension := strings.ToLower(filepath.Ext(name))
		isPolicy := extension == ".yaml" || extension == ".yml"
		if info, err := os.Stat(name); extension == ".json" && err == nil && info.Mode().IsRegular() { // A log may have this name too.
			_, err := policy.Load(name)
			isPolicy = err == nil
		}
		if isPolicy {
			return fmt.Errorf("%s is a policy file, not a flag or a log; each -policy takes one path, so for several files give their folder, as -policy %s", name, filepath.Dir(name))
		}
	}
	return nil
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
