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
	list := func() ([]string, error) { return policy.Expand(o.policyFiles...) }
	return reload.NewListed("policy", list, func(files []reload.File) (*policy.Policy, error) {
		p, err := o.parsePolicy(files)
		if err == nil {
			o.warnAbout(p, log)
		}
		return p, err
	})
}

// warnAbout logs what is doubtful in a policy, and what its folders hold besides policy files.
func (o options) warnAbout(p *policy.Policy, log *slog.Logger) {
	for _, warning := range p.Warnings() {
		log.Warn("check the policy", "warning", warning)
	}
	for _, folder := range o.policyFiles {
		if skipped := skippedIn(folder); len(skipped) > 0 {
			log.Info("only the .yaml, .yml and .json files directly in a folder are read", "folder", folder, "skipped", skipped[:min(len(skipped), 20)])
		}
	}
}

// skippedIn leaves out hidden names, such as git's and Kubernetes'. It returns none for a file.
func skippedIn(folder string) (skipped []string) {
	read, _ := policy.Expand(folder)
	if slices.Equal(read, []string{folder}) {
		return nil
	}
	members, _ := os.ReadDir(folder)
	for _, member := range members {
		if _, found := slices.BinarySearch(read, filepath.Join(folder, member.Name())); !found && !strings.HasPrefix(member.Name(), ".") {
			skipped = append(skipped, member.Name())
		}
	}
	return skipped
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
