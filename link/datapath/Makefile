# Builds the eBPF dispatcher and the N-API addon. Needs clang and libbpf's headers.
#   make OUT=<folder> NODE_INCLUDE=<folder that holds node_api.h>
CLANG ?= clang
WARNINGS = -Wall -Wextra -Werror
MULTIARCH = /usr/include/$(shell uname -m)-linux-gnu

all: $(OUT)/dispatcher.bpf.o $(OUT)/dispatcher-without-conntrack.bpf.o $(OUT)/aerolink.node

$(OUT)/dispatcher-without-conntrack.bpf.o: VARIANT = -DWITHOUT_CONNTRACK
$(OUT)/%.bpf.o: $(wildcard bpf/* bpf/*/*)
	mkdir -p $(OUT)
	$(CLANG) -target bpf -mcpu=v3 -O2 -g -fdebug-prefix-map=$(CURDIR)=. $(WARNINGS) -idirafter $(MULTIARCH) \
		$(VARIANT) -c bpf/dispatcher.c -o $@

$(OUT)/aerolink.node: $(wildcard native/*)
	mkdir -p $(OUT)
	$(CLANG) -shared -fPIC -fvisibility=hidden -O2 -s -D_GNU_SOURCE $(WARNINGS) -isystem $(NODE_INCLUDE) \
		native/*.c -lbpf -o $@
