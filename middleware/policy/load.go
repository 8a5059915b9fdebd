package policy

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/execauth/execauth/internal/textfile"
)

// maxFileSize leaves 3 KiB for each Dag in a policy of 10,000.
const maxFileSize = 32 << 20

// Load returns the policy that the files at paths make together. A path may be a folder, as for [Expand].
//
// With no paths at all, the policy denies and reserves nothing. So check that a list from a flag or a glob is not empty.
func Load(paths ...string) (*Policy, error) {
	names, warnings, err := Expand(paths...)
	if err != nil {
		return nil, err
	}
	files := make([]File, len(names))
	for i, name := range names {
		data, err := textfile.Read(name, maxFileSize)
		if err != nil {
			return nil, err
		}
		files[i] = File{name, data}
	}
	p, err := Parse(files...)
	if err != nil {
		return nil, err
	}
	p.warnings = append(warnings, p.warnings...)
	return p, nil
}

// Expand replaces each folder among paths with the .yaml, .yml and .json files that are directly in it, in
// order of name. A folder that has no such file is an error. A warning names what else a folder holds.
func Expand(paths ...string) (files, warnings []string, err error) {
	for _, path := range paths {
		if info, err := os.Stat(path); err != nil || !info.IsDir() { // Reading the file explains any error.
			files = append(files, path)
			continue
		}
		inside, skipped, err := filesIn(path)
		if err != nil {
			return nil, nil, err
		}
		if files = append(files, inside...); len(skipped) > 0 {
			const maxNamed = 20
			warnings = append(warnings, fmt.Sprintf("%s: only the .yaml, .yml and .json files directly in a folder are read; %d skipped, such as %q",
				path, len(skipped), skipped[:min(len(skipped), maxNamed)]))
		}
	}
	return files, warnings, nil
}

func filesIn(folder string) (files, skipped []string, err error) {
	members, err := os.ReadDir(folder)
	if err != nil {
		return nil, nil, err
	}
	for _, member := range members {
		if !slices.Contains([]string{".yaml", ".yml", ".json"}, strings.ToLower(filepath.Ext(member.Name()))) {
			if !strings.HasPrefix(member.Name(), ".") { // as git's and Kubernetes' own
				skipped = append(skipped, member.Name())
			}
			continue
		}
		// Kubernetes mounts each file as a link. To skip a link that leads nowhere would drop what its file denies.
		name := filepath.Join(folder, member.Name())
		if info, err := os.Stat(name); err != nil {
			return nil, nil, err
		} else if !info.Mode().IsRegular() {
			return nil, nil, fmt.Errorf("%s is named like a policy file, but is not a regular file", name)
		}
		files = append(files, name)
	}
	if len(files) == 0 {
		return nil, nil, fmt.Errorf("the folder %s has no .yaml, .yml or .json file directly in it", folder)
	}
	return files, skipped, nil
}

// A File is the content of a policy file, in JSON or YAML, and the name that errors call it by.
type File struct {
	Name string
	Data []byte
}

// Parse returns the policy that files make together: their lists and entries add up.
// It is strict, since a slip that it overlooked could leave a secret open. An error
// begins with the file and the line. Log the policy's [Policy.Warnings] too.
func Parse(files ...File) (*Policy, error) {
	p := &Policy{deny: map[string]*restrictionList{}, reserve: map[string]*restrictionList{}}
	for _, f := range files {
		var root object[document]
		var entries []*Entry
		err := decode(f, &root)
		if err == nil {
			entries, err = entriesOf(root, f.Name)
		}
		if fault := (*slip)(nil); errors.As(err, &fault) {
			return nil, fmt.Errorf("%s:%d: %s", f.Name, fault.line, fault.cause)
		} else if err != nil {
			return nil, fmt.Errorf("%s: %w", f.Name, err)
		}
		p.addFile(entries)
		p.warnOfJoinedNames(f.Name, root.members)
		p.warnOfWideLetters(entries)
	}
	p.warnOfUncheckedTriggers()
	return p, nil
}

// addFile indexes the entries of one file while the policy is built.
func (p *Policy) addFile(entries []*Entry) {
	var own *grantSet
	if slices.ContainsFunc(entries, func(e *Entry) bool { return e.Section == "reserve" && len(e.Rules) > 0 }) {
		own = new(grantSet)
	}
	p.entries = append(p.entries, entries...)
	for _, e := range entries {
		if p.needsCallers == nil && e.Section != "deny" {
			p.needsCallers = e
		}
		switch {
		case e.Section == "deny":
			restrict(p.deny, e, nil)
		case e.Section == "reserve":
			restrict(p.reserve, e, own)
		case e.Section == "check_triggers":
			p.checksTriggers = true
		case !e.isHeading():
			if p.granted.add(e); own != nil {
				if own.add(e); len(e.Workers) > 0 {
					p.tiedByOwner.add(e.Dag, own)
				}
			}
		}
	}
}

func restrict(lists map[string]*restrictionList, e *Entry, owner *grantSet) {
	for _, rule := range e.Rules {
		if lists[rule.Kind] == nil {
			lists[rule.Kind] = new(restrictionList)
		}
		lists[rule.Kind].add(&restriction{e, rule, owner})
	}
}
