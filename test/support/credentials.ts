import { attenuate, credentialHeader, macaroonFromBase64, macaroonToBase64 } from '../../shared/index.ts';
import { unwrap } from '../../shared/values/result.ts';

/** The headers of a credential to which its holder has added caveats. */
export const narrowed = ({ macaroon, preimage }, ...caveats: string[]) => ({
  Authorization: credentialHeader(
    macaroonToBase64(attenuate(unwrap(macaroonFromBase64(macaroon)), caveats)),
    preimage,
  ),
});
