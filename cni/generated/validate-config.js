// Made by `npm run generate` (scripts/generate/cni-plugin.ts). Do not edit.
// biome-ignore-all format: generated
// biome-ignore-all lint: generated
// biome-ignore-all assist: generated
"use strict";
export const validate = validate10;
export default validate10;
const schema11 = { "type": "object", "required": ["cniVersion", "name"], "properties": { "cniVersion": { "type": "string" }, "name": { "type": "string", "pattern": "^[a-zA-Z0-9][a-zA-Z0-9_.-]{0,254}$" }, "link": { "type": "string", "pattern": "^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$" }, "socket": { "type": "string", "pattern": "^/[^\\u0000]{1,106}$" }, "stateDir": { "type": "string", "pattern": "^/[^\\u0000]{1,106}$" }, "keepNodeReady": { "type": "boolean" }, "ipam": { "type": "object", "properties": { "type": { "type": "string" } } }, "prevResult": { "type": "object", "properties": { "interfaces": { "type": "array", "items": { "type": "object", "required": ["name"], "properties": { "name": { "type": "string" }, "sandbox": { "type": "string" } } } }, "ips": { "type": "array", "items": { "type": "object", "required": ["address"], "properties": { "address": { "type": "string" }, "interface": { "type": "integer" } } } }, "routes": { "type": "array", "items": { "type": "object", "required": ["dst"], "properties": { "dst": { "type": "string" } } } } } }, "cni.dev/valid-attachments": { "type": ["array", "null"], "items": { "type": "object", "required": ["containerID", "ifname"], "properties": { "containerID": { "type": "string" }, "ifname": { "type": "string" } } } } } };
const pattern0 = new RegExp("^[a-zA-Z0-9][a-zA-Z0-9_.-]{0,254}$", "u");
const pattern1 = new RegExp("^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$", "u");
const pattern2 = new RegExp("^/[^\\u0000]{1,106}$", "u");
function validate10(data, { instancePath = "", parentData, parentDataProperty, rootData = data } = {}) {
  let vErrors = null;
  let errors = 0;
  if (errors === 0) {
    if (data && typeof data == "object" && !Array.isArray(data)) {
      let missing0;
      if (data.cniVersion === void 0 && (missing0 = "cniVersion") || data.name === void 0 && (missing0 = "name")) {
        validate10.errors = [{ instancePath, schemaPath: "#/required", keyword: "required", params: { missingProperty: missing0 }, message: "must have required property '" + missing0 + "'" }];
        return false;
      } else {
        if (data.cniVersion !== void 0) {
          const _errs1 = errors;
          if (typeof data.cniVersion !== "string") {
            validate10.errors = [{ instancePath: instancePath + "/cniVersion", schemaPath: "#/properties/cniVersion/type", keyword: "type", params: { type: "string" }, message: "must be string" }];
            return false;
          }
          var valid0 = _errs1 === errors;
        } else {
          var valid0 = true;
        }
        if (valid0) {
          if (data.name !== void 0) {
            let data1 = data.name;
            const _errs3 = errors;
            if (errors === _errs3) {
              if (typeof data1 === "string") {
                if (!pattern0.test(data1)) {
                  validate10.errors = [{ instancePath: instancePath + "/name", schemaPath: "#/properties/name/pattern", keyword: "pattern", params: { pattern: "^[a-zA-Z0-9][a-zA-Z0-9_.-]{0,254}$" }, message: 'must match pattern "^[a-zA-Z0-9][a-zA-Z0-9_.-]{0,254}$"' }];
                  return false;
                }
              } else {
                validate10.errors = [{ instancePath: instancePath + "/name", schemaPath: "#/properties/name/type", keyword: "type", params: { type: "string" }, message: "must be string" }];
                return false;
              }
            }
            var valid0 = _errs3 === errors;
          } else {
            var valid0 = true;
          }
          if (valid0) {
            if (data.link !== void 0) {
              let data2 = data.link;
              const _errs5 = errors;
              if (errors === _errs5) {
                if (typeof data2 === "string") {
                  if (!pattern1.test(data2)) {
                    validate10.errors = [{ instancePath: instancePath + "/link", schemaPath: "#/properties/link/pattern", keyword: "pattern", params: { pattern: "^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$" }, message: 'must match pattern "^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$"' }];
                    return false;
                  }
                } else {
                  validate10.errors = [{ instancePath: instancePath + "/link", schemaPath: "#/properties/link/type", keyword: "type", params: { type: "string" }, message: "must be string" }];
                  return false;
                }
              }
              var valid0 = _errs5 === errors;
            } else {
              var valid0 = true;
            }
            if (valid0) {
              if (data.socket !== void 0) {
                let data3 = data.socket;
                const _errs7 = errors;
                if (errors === _errs7) {
                  if (typeof data3 === "string") {
                    if (!pattern2.test(data3)) {
                      validate10.errors = [{ instancePath: instancePath + "/socket", schemaPath: "#/properties/socket/pattern", keyword: "pattern", params: { pattern: "^/[^\\u0000]{1,106}$" }, message: 'must match pattern "^/[^\\u0000]{1,106}$"' }];
                      return false;
                    }
                  } else {
                    validate10.errors = [{ instancePath: instancePath + "/socket", schemaPath: "#/properties/socket/type", keyword: "type", params: { type: "string" }, message: "must be string" }];
                    return false;
                  }
                }
                var valid0 = _errs7 === errors;
              } else {
                var valid0 = true;
              }
              if (valid0) {
                if (data.stateDir !== void 0) {
                  let data4 = data.stateDir;
                  const _errs9 = errors;
                  if (errors === _errs9) {
                    if (typeof data4 === "string") {
                      if (!pattern2.test(data4)) {
                        validate10.errors = [{ instancePath: instancePath + "/stateDir", schemaPath: "#/properties/stateDir/pattern", keyword: "pattern", params: { pattern: "^/[^\\u0000]{1,106}$" }, message: 'must match pattern "^/[^\\u0000]{1,106}$"' }];
                        return false;
                      }
                    } else {
                      validate10.errors = [{ instancePath: instancePath + "/stateDir", schemaPath: "#/properties/stateDir/type", keyword: "type", params: { type: "string" }, message: "must be string" }];
                      return false;
                    }
                  }
                  var valid0 = _errs9 === errors;
                } else {
                  var valid0 = true;
                }
                if (valid0) {
                  if (data.keepNodeReady !== void 0) {
                    const _errs11 = errors;
                    if (typeof data.keepNodeReady !== "boolean") {
                      validate10.errors = [{ instancePath: instancePath + "/keepNodeReady", schemaPath: "#/properties/keepNodeReady/type", keyword: "type", params: { type: "boolean" }, message: "must be boolean" }];
                      return false;
                    }
                    var valid0 = _errs11 === errors;
                  } else {
                    var valid0 = true;
                  }
                  if (valid0) {
                    if (data.ipam !== void 0) {
                      let data6 = data.ipam;
                      const _errs13 = errors;
                      if (errors === _errs13) {
                        if (data6 && typeof data6 == "object" && !Array.isArray(data6)) {
                          if (data6.type !== void 0) {
                            if (typeof data6.type !== "string") {
                              validate10.errors = [{ instancePath: instancePath + "/ipam/type", schemaPath: "#/properties/ipam/properties/type/type", keyword: "type", params: { type: "string" }, message: "must be string" }];
                              return false;
                            }
                          }
                        } else {
                          validate10.errors = [{ instancePath: instancePath + "/ipam", schemaPath: "#/properties/ipam/type", keyword: "type", params: { type: "object" }, message: "must be object" }];
                          return false;
                        }
                      }
                      var valid0 = _errs13 === errors;
                    } else {
                      var valid0 = true;
                    }
                    if (valid0) {
                      if (data.prevResult !== void 0) {
                        let data8 = data.prevResult;
                        const _errs17 = errors;
                        if (errors === _errs17) {
                          if (data8 && typeof data8 == "object" && !Array.isArray(data8)) {
                            if (data8.interfaces !== void 0) {
                              let data9 = data8.interfaces;
                              const _errs19 = errors;
                              if (errors === _errs19) {
                                if (Array.isArray(data9)) {
                                  var valid3 = true;
                                  const len0 = data9.length;
                                  for (let i0 = 0; i0 < len0; i0++) {
                                    let data10 = data9[i0];
                                    const _errs21 = errors;
                                    if (errors === _errs21) {
                                      if (data10 && typeof data10 == "object" && !Array.isArray(data10)) {
                                        let missing1;
                                        if (data10.name === void 0 && (missing1 = "name")) {
                                          validate10.errors = [{ instancePath: instancePath + "/prevResult/interfaces/" + i0, schemaPath: "#/properties/prevResult/properties/interfaces/items/required", keyword: "required", params: { missingProperty: missing1 }, message: "must have required property '" + missing1 + "'" }];
                                          return false;
                                        } else {
                                          if (data10.name !== void 0) {
                                            const _errs23 = errors;
                                            if (typeof data10.name !== "string") {
                                              validate10.errors = [{ instancePath: instancePath + "/prevResult/interfaces/" + i0 + "/name", schemaPath: "#/properties/prevResult/properties/interfaces/items/properties/name/type", keyword: "type", params: { type: "string" }, message: "must be string" }];
                                              return false;
                                            }
                                            var valid4 = _errs23 === errors;
                                          } else {
                                            var valid4 = true;
                                          }
                                          if (valid4) {
                                            if (data10.sandbox !== void 0) {
                                              const _errs25 = errors;
                                              if (typeof data10.sandbox !== "string") {
                                                validate10.errors = [{ instancePath: instancePath + "/prevResult/interfaces/" + i0 + "/sandbox", schemaPath: "#/properties/prevResult/properties/interfaces/items/properties/sandbox/type", keyword: "type", params: { type: "string" }, message: "must be string" }];
                                                return false;
                                              }
                                              var valid4 = _errs25 === errors;
                                            } else {
                                              var valid4 = true;
                                            }
                                          }
                                        }
                                      } else {
                                        validate10.errors = [{ instancePath: instancePath + "/prevResult/interfaces/" + i0, schemaPath: "#/properties/prevResult/properties/interfaces/items/type", keyword: "type", params: { type: "object" }, message: "must be object" }];
                                        return false;
                                      }
                                    }
                                    var valid3 = _errs21 === errors;
                                    if (!valid3) {
                                      break;
                                    }
                                  }
                                } else {
                                  validate10.errors = [{ instancePath: instancePath + "/prevResult/interfaces", schemaPath: "#/properties/prevResult/properties/interfaces/type", keyword: "type", params: { type: "array" }, message: "must be array" }];
                                  return false;
                                }
                              }
                              var valid2 = _errs19 === errors;
                            } else {
                              var valid2 = true;
                            }
                            if (valid2) {
                              if (data8.ips !== void 0) {
                                let data13 = data8.ips;
                                const _errs27 = errors;
                                if (errors === _errs27) {
                                  if (Array.isArray(data13)) {
                                    var valid5 = true;
                                    const len1 = data13.length;
                                    for (let i1 = 0; i1 < len1; i1++) {
                                      let data14 = data13[i1];
                                      const _errs29 = errors;
                                      if (errors === _errs29) {
                                        if (data14 && typeof data14 == "object" && !Array.isArray(data14)) {
                                          let missing2;
                                          if (data14.address === void 0 && (missing2 = "address")) {
                                            validate10.errors = [{ instancePath: instancePath + "/prevResult/ips/" + i1, schemaPath: "#/properties/prevResult/properties/ips/items/required", keyword: "required", params: { missingProperty: missing2 }, message: "must have required property '" + missing2 + "'" }];
                                            return false;
                                          } else {
                                            if (data14.address !== void 0) {
                                              const _errs31 = errors;
                                              if (typeof data14.address !== "string") {
                                                validate10.errors = [{ instancePath: instancePath + "/prevResult/ips/" + i1 + "/address", schemaPath: "#/properties/prevResult/properties/ips/items/properties/address/type", keyword: "type", params: { type: "string" }, message: "must be string" }];
                                                return false;
                                              }
                                              var valid6 = _errs31 === errors;
                                            } else {
                                              var valid6 = true;
                                            }
                                            if (valid6) {
                                              if (data14.interface !== void 0) {
                                                let data16 = data14.interface;
                                                const _errs33 = errors;
                                                if (!(typeof data16 == "number" && (!(data16 % 1) && !isNaN(data16)) && isFinite(data16))) {
                                                  validate10.errors = [{ instancePath: instancePath + "/prevResult/ips/" + i1 + "/interface", schemaPath: "#/properties/prevResult/properties/ips/items/properties/interface/type", keyword: "type", params: { type: "integer" }, message: "must be integer" }];
                                                  return false;
                                                }
                                                var valid6 = _errs33 === errors;
                                              } else {
                                                var valid6 = true;
                                              }
                                            }
                                          }
                                        } else {
                                          validate10.errors = [{ instancePath: instancePath + "/prevResult/ips/" + i1, schemaPath: "#/properties/prevResult/properties/ips/items/type", keyword: "type", params: { type: "object" }, message: "must be object" }];
                                          return false;
                                        }
                                      }
                                      var valid5 = _errs29 === errors;
                                      if (!valid5) {
                                        break;
                                      }
                                    }
                                  } else {
                                    validate10.errors = [{ instancePath: instancePath + "/prevResult/ips", schemaPath: "#/properties/prevResult/properties/ips/type", keyword: "type", params: { type: "array" }, message: "must be array" }];
                                    return false;
                                  }
                                }
                                var valid2 = _errs27 === errors;
                              } else {
                                var valid2 = true;
                              }
                              if (valid2) {
                                if (data8.routes !== void 0) {
                                  let data17 = data8.routes;
                                  const _errs35 = errors;
                                  if (errors === _errs35) {
                                    if (Array.isArray(data17)) {
                                      var valid7 = true;
                                      const len2 = data17.length;
                                      for (let i2 = 0; i2 < len2; i2++) {
                                        let data18 = data17[i2];
                                        const _errs37 = errors;
                                        if (errors === _errs37) {
                                          if (data18 && typeof data18 == "object" && !Array.isArray(data18)) {
                                            let missing3;
                                            if (data18.dst === void 0 && (missing3 = "dst")) {
                                              validate10.errors = [{ instancePath: instancePath + "/prevResult/routes/" + i2, schemaPath: "#/properties/prevResult/properties/routes/items/required", keyword: "required", params: { missingProperty: missing3 }, message: "must have required property '" + missing3 + "'" }];
                                              return false;
                                            } else {
                                              if (data18.dst !== void 0) {
                                                if (typeof data18.dst !== "string") {
                                                  validate10.errors = [{ instancePath: instancePath + "/prevResult/routes/" + i2 + "/dst", schemaPath: "#/properties/prevResult/properties/routes/items/properties/dst/type", keyword: "type", params: { type: "string" }, message: "must be string" }];
                                                  return false;
                                                }
                                              }
                                            }
                                          } else {
                                            validate10.errors = [{ instancePath: instancePath + "/prevResult/routes/" + i2, schemaPath: "#/properties/prevResult/properties/routes/items/type", keyword: "type", params: { type: "object" }, message: "must be object" }];
                                            return false;
                                          }
                                        }
                                        var valid7 = _errs37 === errors;
                                        if (!valid7) {
                                          break;
                                        }
                                      }
                                    } else {
                                      validate10.errors = [{ instancePath: instancePath + "/prevResult/routes", schemaPath: "#/properties/prevResult/properties/routes/type", keyword: "type", params: { type: "array" }, message: "must be array" }];
                                      return false;
                                    }
                                  }
                                  var valid2 = _errs35 === errors;
                                } else {
                                  var valid2 = true;
                                }
                              }
                            }
                          } else {
                            validate10.errors = [{ instancePath: instancePath + "/prevResult", schemaPath: "#/properties/prevResult/type", keyword: "type", params: { type: "object" }, message: "must be object" }];
                            return false;
                          }
                        }
                        var valid0 = _errs17 === errors;
                      } else {
                        var valid0 = true;
                      }
                      if (valid0) {
                        if (data["cni.dev/valid-attachments"] !== void 0) {
                          let data20 = data["cni.dev/valid-attachments"];
                          const _errs41 = errors;
                          if (!Array.isArray(data20) && data20 !== null) {
                            validate10.errors = [{ instancePath: instancePath + "/cni.dev~1valid-attachments", schemaPath: "#/properties/cni.dev~1valid-attachments/type", keyword: "type", params: { type: schema11.properties["cni.dev/valid-attachments"].type }, message: "must be array,null" }];
                            return false;
                          }
                          if (errors === _errs41) {
                            if (Array.isArray(data20)) {
                              var valid9 = true;
                              const len3 = data20.length;
                              for (let i3 = 0; i3 < len3; i3++) {
                                let data21 = data20[i3];
                                const _errs43 = errors;
                                if (errors === _errs43) {
                                  if (data21 && typeof data21 == "object" && !Array.isArray(data21)) {
                                    let missing4;
                                    if (data21.containerID === void 0 && (missing4 = "containerID") || data21.ifname === void 0 && (missing4 = "ifname")) {
                                      validate10.errors = [{ instancePath: instancePath + "/cni.dev~1valid-attachments/" + i3, schemaPath: "#/properties/cni.dev~1valid-attachments/items/required", keyword: "required", params: { missingProperty: missing4 }, message: "must have required property '" + missing4 + "'" }];
                                      return false;
                                    } else {
                                      if (data21.containerID !== void 0) {
                                        const _errs45 = errors;
                                        if (typeof data21.containerID !== "string") {
                                          validate10.errors = [{ instancePath: instancePath + "/cni.dev~1valid-attachments/" + i3 + "/containerID", schemaPath: "#/properties/cni.dev~1valid-attachments/items/properties/containerID/type", keyword: "type", params: { type: "string" }, message: "must be string" }];
                                          return false;
                                        }
                                        var valid10 = _errs45 === errors;
                                      } else {
                                        var valid10 = true;
                                      }
                                      if (valid10) {
                                        if (data21.ifname !== void 0) {
                                          const _errs47 = errors;
                                          if (typeof data21.ifname !== "string") {
                                            validate10.errors = [{ instancePath: instancePath + "/cni.dev~1valid-attachments/" + i3 + "/ifname", schemaPath: "#/properties/cni.dev~1valid-attachments/items/properties/ifname/type", keyword: "type", params: { type: "string" }, message: "must be string" }];
                                            return false;
                                          }
                                          var valid10 = _errs47 === errors;
                                        } else {
                                          var valid10 = true;
                                        }
                                      }
                                    }
                                  } else {
                                    validate10.errors = [{ instancePath: instancePath + "/cni.dev~1valid-attachments/" + i3, schemaPath: "#/properties/cni.dev~1valid-attachments/items/type", keyword: "type", params: { type: "object" }, message: "must be object" }];
                                    return false;
                                  }
                                }
                                var valid9 = _errs43 === errors;
                                if (!valid9) {
                                  break;
                                }
                              }
                            }
                          }
                          var valid0 = _errs41 === errors;
                        } else {
                          var valid0 = true;
                        }
                      }
                    }
                  }
                }
              }
            }
          }
        }
      }
    } else {
      validate10.errors = [{ instancePath, schemaPath: "#/type", keyword: "type", params: { type: "object" }, message: "must be object" }];
      return false;
    }
  }
  validate10.errors = vErrors;
  return errors === 0;
}
