#ifdef __cplusplus
extern "C"
#endif
float ${name}_read(const unsigned char *grey, int width, int height, char *text, int capacity);

float ${name}_read(const unsigned char *grey, int width, int height, char *text, int capacity)
{
    Picture picture;
    Reading reading;
    if (!text || capacity < 1)
        return 0;
    text[0] = 0;
    if (!grey || width < 1 || height < 1 || width > MAX_PIXELS / height)
        return 0;
    set_picture(&picture, grey, height, width);
    read_picture(&picture, &reading);
    return spell(&reading, text, capacity) ? bounded(reading.confidence, 0, 1) : 0;
}
